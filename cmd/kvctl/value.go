package main

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/kv"
)

// printJSONWithValue prints r with a value. One that is too large to look
// through first is streamed as value_base64, even if it is text.
func (s *session) printJSONWithValue(r record, value io.Reader, size int64) error {
	if size <= kv.MaxTxnSize {
		whole := make([]byte, size)
		if _, err := io.ReadFull(value, whole); err != nil {
			return err
		}
		r.setValue(whole)
		s.printJSON(r)
		return nil
	}
	var head strings.Builder
	cmdline.WriteJSON(&head, r)
	fmt.Fprint(s.out, strings.TrimSuffix(head.String(), "}\n"), `,"value_base64":"`)
	encoder := base64.NewEncoder(base64.StdEncoding, s.out)
	if _, err := io.Copy(encoder, value); err != nil {
		return err
	}
	encoder.Close()
	fmt.Fprintln(s.out, `"}`)
	return nil
}

// printPair prints a key and its value as printRow would.
func (s *session) printPair(key string, value io.Reader) error {
	fmt.Fprint(s.out, cmdline.Harmless(key), "\t")
	err := s.eachRun(value, func(run string) { fmt.Fprint(s.out, cmdline.Harmless(run)) })
	fmt.Fprintln(s.out)
	return err
}

// printText keeps the lines and tabs of text, and ends with a newline.
func (s *session) printText(text io.Reader) error {
	ended := false
	err := s.eachRun(text, func(run string) {
		ended = strings.HasSuffix(run, "\n")
		for run = strings.ReplaceAll(run, "\r\n", "\n"); ; {
			i := strings.IndexAny(run, "\t\n")
			if i < 0 {
				break
			}
			fmt.Fprint(s.out, cmdline.Harmless(run[:i]), run[i:i+1])
			run = run[i+1:]
		}
		fmt.Fprint(s.out, cmdline.Harmless(run))
	})
	if !ended {
		fmt.Fprintln(s.out)
	}
	return err
}

// eachRun passes on text in short runs that split no character and no CRLF.
func (s *session) eachRun(text io.Reader, show func(string)) error {
	runs := bufio.NewScanner(text)
	runs.Split(splitRun)
	for runs.Scan() && s.printError() == nil {
		show(runs.Text())
	}
	return runs.Err()
}

func splitRun(data []byte, atEOF bool) (int, []byte, error) {
	n := len(data)
	if !atEOF {
		n = len(bytes.TrimSuffix(data, []byte("\r")))
		for i := max(len(data)-utf8.UTFMax+1, 0); i < n; i++ {
			if !utf8.FullRune(data[i:]) {
				n = i
			}
		}
	}
	if n == 0 {
		return 0, nil, nil
	}
	return n, data[:n], nil
}
