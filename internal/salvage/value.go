package salvage

import (
	"context"
	"io"

	"github.com/tpckv/tpckv/internal/backup"
	"github.com/tpckv/tpckv/internal/tpc"
)

// A value reads a file from its beginning. Damage gives kv.ErrDamaged.
type value struct {
	ctx    context.Context
	view   tpc.View
	file   tpc.File
	offset int64
}

var _ backup.Sparse = (*value)(nil)

func (v *value) Read(p []byte) (int, error) {
	if err := v.ctx.Err(); err != nil {
		return 0, err
	}
	if v.offset == v.file.Size {
		return 0, io.EOF
	}
	p = p[:min(int64(len(p)), v.file.Size-v.offset)]
	if err := v.view.ReadAt(v.file.Name, p, v.offset); err != nil {
		return 0, err
	}
	v.offset += int64(len(p))
	return len(p), nil
}

func (v *value) SkipHole() (int64, error) {
	next, err := v.view.NextData(v.file.Name, v.offset)
	if err != nil {
		return 0, err
	}
	v.offset = next
	return next, nil
}
