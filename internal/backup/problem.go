package backup

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/posixfs"
	"github.com/tpckv/tpckv/kv"
)

// A ProblemKind says what is wrong with a key.
type ProblemKind string

// The kinds of problem. With the first two, the key is not in the backup.
const (
	Damaged    ProblemKind = "damaged"      // its value cannot be read
	LeftOut    ProblemKind = "left out"     // for the reason in Detail
	Undecided  ProblemKind = "undecided"    // its last transaction may have been aborted
	MayBeStale ProblemKind = "may be stale" // a later write or delete may be missing
	NoMetadata ProblemKind = "no metadata"  // a backup has no place for a file's metadata
)

// A Problem is about a key that a backup lacks, or may have wrong.
type Problem struct {
	Space  kv.Space
	Key    string
	Kind   ProblemKind
	Detail string // may be empty
}

// String has all of the key, however long, so that the user can find it.
func (p Problem) String() string {
	text := fmt.Sprintf("%s: key %q", p.Kind, p.Key)
	if p.Space == kv.Files {
		text = fmt.Sprintf("%s: file system key %q", p.Kind, p.Key)
	}
	if holds := p.holds(); holds != "" {
		text += " (" + holds + ")"
	}
	if p.Detail != "" {
		text += ": " + p.Detail
	}
	return text
}

// holds explains a key of a file system.
func (p Problem) holds() string {
	if _, part := fileSystemKey(p.Space, p.Key); part.Kind != posixfs.OtherKey {
		return part.String()
	}
	return ""
}

// problemJSON gives a key as kvctl list --json does.
type problemJSON struct {
	Problem   ProblemKind `json:"problem"`
	Space     string      `json:"space"`
	Key       string      `json:"key,omitzero"`
	KeyBase64 []byte      `json:"key_base64,omitzero"`
	Holds     string      `json:"holds,omitzero"`
	Detail    string      `json:"detail,omitzero"`
}

func (p Problem) toJSON() problemJSON {
	j := problemJSON{Problem: p.Kind, Space: "keys", Key: p.Key, Holds: p.holds(), Detail: p.Detail}
	if p.Space == kv.Files {
		j.Space = "files"
	}
	if !utf8.ValidString(p.Key) {
		j.Key, j.KeyBase64 = "", []byte(p.Key)
	}
	return j
}

// A Report prints problems as they come, so that any number of them takes no
// memory. As text each has a line. As JSON they are the list "problems" of one object.
type Report struct {
	Missing   int // keys that are not in the backup
	Uncertain int // problems of keys that are

	out    *bufio.Writer
	asJSON bool
}

// NewReport returns a Report that the caller must End or Abandon.
func NewReport(out io.Writer, asJSON bool) *Report {
	return &Report{out: bufio.NewWriter(out), asJSON: asJSON}
}

const reportStart = `{"problems":[`

func (r *Report) empty() bool { return r.Missing+r.Uncertain == 0 }

// Add prints a problem.
func (r *Report) Add(p Problem) error {
	var text string
	switch {
	case !r.asJSON:
		text = cmdline.Harmless(p.String()) + "\n"
	case r.empty():
		text = reportStart + jsonText(p.toJSON())
	default:
		text = "," + jsonText(p.toJSON())
	}
	if p.Kind == Damaged || p.Kind == LeftOut {
		r.Missing++
	} else {
		r.Uncertain++
	}
	_, err := r.out.WriteString(text)
	return err
}

// End prints the lines or, as JSON, the fields of summary, which is a struct.
func (r *Report) End(summary any, lines ...string) error {
	if !r.asJSON {
		for _, line := range lines {
			fmt.Fprintln(r.out, cmdline.Harmless(line))
		}
		return r.out.Flush()
	}
	if r.empty() {
		fmt.Fprint(r.out, reportStart)
	}
	fmt.Fprintf(r.out, `],"missing":%d,"uncertain":%d,%s`+"\n", r.Missing, r.Uncertain, jsonText(summary)[len("{"):])
	return r.out.Flush()
}

// Abandon ends the report of a backup that has failed.
func (r *Report) Abandon() {
	if r.asJSON && !r.empty() {
		fmt.Fprintln(r.out, "]}")
	}
	r.out.Flush() // the failure of the backup is the error to tell
}

func jsonText(document any) string {
	var line bytes.Buffer
	cmdline.WriteJSON(&line, document)
	return string(bytes.TrimSuffix(line.Bytes(), []byte("\n")))
}
