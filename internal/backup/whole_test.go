package backup

import (
	"bytes"
	"errors"
	"io"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/tpckv/tpckv/kv"
)

// failingAt yields a value's first n bytes, and then says that it is damaged.
func failingAt(value []byte, n int) io.Reader {
	return io.MultiReader(bytes.NewReader(value[:n]), iotest.ErrReader(kv.ErrDamaged))
}

// problems collects what a Writer reports.
type problems []Problem

func (p *problems) add(problem Problem) error {
	*p = append(*p, problem)
	return nil
}

func (it item) asEntry() kv.Entry { return kv.Entry{Key: it.key, Size: it.size, Expiry: it.expiry} }

func TestAValueIsWrittenWholeOrNotAtAll(t *testing.T) {
	const large = 2*maxExtent + 5
	for _, c := range []struct{ size, damagedAt int }{
		{1, 0}, {maxExtent, maxExtent - 1}, {maxExtent + 1, maxExtent}, {large, 0}, {large, maxExtent + 1}, {large, large - 1},
	} {
		all := items{
			newItem(kv.Keys, "a", 0, []byte("small")), newItem(kv.Keys, "b/bad", 0, noise(c.size)),
			newItem(kv.Keys, "c", 4e12, noise(large+1)), newItem(kv.Keys, "d", 0, noise(maxExtent+2)),
			newItem(kv.Files, "a/bad", 0, noise(c.size)),
		}
		var file bytes.Buffer
		var reported problems
		var want, got items
		w := NewWriter(&file, testHeader, reported.add)
		for _, it := range all {
			value, bad := io.Reader(bytes.NewReader(it.value)), strings.HasSuffix(it.key, "bad")
			if bad {
				value = failingAt(it.value, c.damagedAt)
			} else {
				want = append(want, it)
			}
			if written, err := w.Add(it.space, it.asEntry(), value); err != nil || written == bad {
				t.Fatalf("%+v: adding %s gives %v, %v", c, it.key, written, err)
			}
		}
		written, err := w.Finish()
		must(t, err)
		w.Close()
		read, err := decode(&file, &got)
		must(t, err)
		if read != written || !reflect.DeepEqual(got, want) {
			t.Errorf("%+v: the backup has %d keys and %+v; want %d and %+v", c, len(got), read, len(want), written)
		}
		if !slices.Equal(reported, problems{{Key: "b/bad", Kind: Damaged}, {Space: kv.Files, Key: "a/bad", Kind: Damaged}}) {
			t.Errorf("%+v: it reports %v", c, reported)
		}
	}
}

func TestOtherFailuresAreNotTakenForDamage(t *testing.T) {
	var reported problems
	w := NewWriter(io.Discard, testHeader, reported.add)
	defer w.Close()
	if _, err := w.Add(kv.Keys, kv.Entry{Key: "a", Size: 1}, iotest.ErrReader(kv.ErrGone)); !errors.Is(err, kv.ErrGone) {
		t.Errorf("a lost read point gives %v", err)
	}
	t.Setenv("TMPDIR", filepath.Join(t.TempDir(), "missing"))
	if _, err := w.Add(kv.Keys, kv.Entry{Key: "b", Size: 2 * maxExtent}, zeros{}); err == nil || !strings.Contains(err.Error(), "TMPDIR") {
		t.Errorf("without a temporary directory, a large value gives %v", err)
	}
	if len(reported) > 0 {
		t.Errorf("it reports %v", reported)
	}
}

func TestKeysThatNoRestoreTakesAreLeftOut(t *testing.T) {
	var file bytes.Buffer
	var reported problems
	w := NewWriter(&file, testHeader, reported.add)
	defer w.Close()
	for _, key := range []string{"", Marker, strings.Repeat("k", kv.MaxKeySize), strings.Repeat("k", kv.MaxKeySize+1)} {
		_, err := w.Add(kv.Keys, kv.Entry{Key: key}, zeros{})
		must(t, err)
	}
	_, err := w.Finish()
	must(t, err)
	if summary, err := Check(&file); err != nil || summary.Keys != 1 || len(reported) != 3 {
		t.Errorf("the backup has %d keys, %v, and %d were reported", summary.Keys, err, len(reported))
	}
}
