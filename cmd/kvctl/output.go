package main

import (
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/kv"
)

// A record is a result as --json prints it. Each command fills in its own fields.
type record struct {
	Op          string     `json:"op,omitzero"`
	Key         string     `json:"key,omitzero"`
	KeyBase64   []byte     `json:"key_base64,omitzero"`
	Value       *string    `json:"value,omitzero"`
	ValueBase64 []byte     `json:"value_base64,omitzero"`
	Found       *bool      `json:"found,omitzero"`
	Number      *int64     `json:"number,omitzero"`
	Deleted     *int       `json:"deleted,omitzero"`
	Version     kv.Version `json:"version,omitzero"`
	Size        *int64     `json:"size,omitzero"`
	Expires     time.Time  `json:"expires,omitzero"`
	Repeated    bool       `json:"repeated,omitzero"`
	Results     []record   `json:"results,omitzero"`
	Trace       []string   `json:"trace,omitzero"`
}

func keyRecord(key string) record {
	if !utf8.ValidString(key) {
		return record{KeyBase64: []byte(key)}
	}
	return record{Key: key}
}

// outcomeRecord describes a transaction on key, which may be empty.
func outcomeRecord(key string, outcome kv.Outcome) record {
	r := keyRecord(key)
	r.Version, r.Repeated, r.Trace = outcome.Version, outcome.Repeated, outcome.Trace
	return r
}

func (r *record) setValue(value []byte) {
	if utf8.Valid(value) {
		r.Value = new(string(value))
	} else {
		r.ValueBase64 = value
	}
}

func (r *record) describe(version kv.Version, size, expiry int64) {
	r.Version, r.Size = version, &size
	if expiry != 0 {
		// Later times have no form in RFC 3339.
		last := time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC)
		r.Expires = time.UnixMilli(min(expiry, last.UnixMilli())).UTC()
	}
}

// printJSON prints a record or a report on one line.
func (s *session) printJSON(document any) { cmdline.WriteJSON(s.out, document) }

// printError returns the first error of any write so far.
func (s *session) printError() error {
	_, err := s.out.Write(nil)
	return err
}

// printRow prints cells on one line, between tabs, with control characters escaped.
func (s *session) printRow(cells ...string) {
	for i, cell := range cells {
		if i > 0 {
			fmt.Fprint(s.out, "\t")
		}
		fmt.Fprint(s.out, cmdline.Harmless(cell))
	}
	fmt.Fprintln(s.out)
}

// count words a number of things. Nearly every command needs it.
var count = cmdline.Count
