// Package peer has the wire.Coders of package tpc's types: what masters and
// slaves say to each other, and what they store of it.
//
// After the handshake a slave sends one [Hello], and from then on both sides
// send a [Frame] at a time. Decoded values point into the frame's body.
//
// Decoding refuses a value that tpc could not safely index with. It does not
// judge whether a message makes sense in its session.
package peer

import (
	"errors"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
)

// Hello codes what a slave says first.
func Hello(c *wire.Codec, h *tpc.Hello) {
	defer c.End(c.Begin())
	wire.String(c, &h.Name)
	wire.String(c, &h.Store)
	wire.String(c, &h.Cluster)
	wire.Uint(c, &h.Epoch)
	wire.Pointer(c, &h.Catalog, Catalog)
	wire.String(c, &h.Broken)
	wire.Uint(c, &h.Level)
}

// Frame codes a frame of a session.
func Frame(c *wire.Codec, f *tpc.Frame) {
	defer c.End(c.Begin())
	wire.Uint(c, &f.Seq)
	wire.Slice(c, &f.Messages, message)
}

// AppendFrame appends f to buf as a frame. It serves as WriterOptions.Append.
func AppendFrame(buf []byte, f *tpc.Frame) []byte { return wire.AppendFrame(buf, f, Frame) }

// require fails decoding unless ok. Encoding takes what it is given.
func require(c *wire.Codec, ok bool, problem string) {
	if !ok && c.Decoding() {
		c.Fail(errors.New(problem))
	}
}

func name(c *wire.Codec, n *tpc.Name) {
	wire.String(c, n)
	require(c, *n != "", "a name is empty")
}

func partition(c *wire.Codec, p *tpc.Partition) {
	wire.Uint(c, p)
	require(c, *p < tpc.MaxPartitions, "a partition is out of range")
}

// extent codes an offset or a size.
func extent(c *wire.Codec, n *int64) {
	wire.Int(c, n)
	require(c, *n >= 0, "an offset or size is negative")
}
