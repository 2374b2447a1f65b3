package cmdline

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"unicode"

	"golang.org/x/term"
)

// WriteJSON writes a document on one line, in a form that is safe for a terminal.
func WriteJSON(out io.Writer, document any) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(document); err != nil {
		panic(err)
	}
	// JSON lets the control characters above ASCII's through, but a terminal obeys them.
	isHighControl := func(r rune) bool { return r > '~' && unicode.IsControl(r) }
	for {
		i := bytes.IndexFunc(text.Bytes(), isHighControl)
		if i < 0 {
			break
		}
		plain := string(text.Next(i))
		r, _, _ := text.ReadRune()
		fmt.Fprintf(out, `%s\u%04x`, plain, r)
	}
	fmt.Fprint(out, text.String())
}

// IsTerminal takes a command's input or output.
func IsTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// Count words a number of things, as in "1 key" and "2 keys".
func Count(n int, thing string) string {
	if n != 1 {
		thing += "s"
	}
	return fmt.Sprint(n, " ", thing)
}
