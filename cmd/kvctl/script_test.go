package main

import (
	"net"
	"net/http/httptest"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/tpckv/tpckv/internal/cluster"
	"github.com/tpckv/tpckv/internal/scripttest"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"kvctl": main}) }

func TestScripts(t *testing.T) {
	web := httptest.NewServer(nil)
	t.Cleanup(web.Close)
	hungUp := serveEach(t, func(net.Conn) {})
	vanishing := serveEach(t, func(conn net.Conn) {
		if _, err := wire.Accept(conn, func(wire.Hello) wire.Welcome { return wire.Welcome{} }); err == nil {
			_, _ = wire.NewReader(conn, wire.MaxRequestSize).Next()
		}
	})
	damaged := serveEach(t, answering(wire.Reply{Verification: &kv.Verification{
		Differences: []string{"key \x1b is damaged"}, Unchecked: []string{"slave s2 is down"},
	}}))
	setup := func(env *testscript.Env) {
		env.Setenv("TPCKV_MASTERS", hungUp) // so that no script reaches the default address
		env.Setenv("HUNG_UP", hungUp)
		env.Setenv("WEB", web.Listener.Addr().String())
		env.Setenv("VANISHING", vanishing)
		env.Setenv("DAMAGED", damaged)
		env.Setenv("LONG_KEY", strings.Repeat("k", kv.MaxKeySize+1))
		env.Values["cluster"] = new(*cluster.Cluster)
	}
	scripttest.Run(t, setup, scripttest.Commands{
		"cluster": func(ts *testscript.TestScript, _ bool, args []string) {
			patient := tpc.Config{Silence: time.Hour, Stall: time.Hour, SlowAfter: -1, Grace: time.Millisecond} // a slave that a script stops hangs up
			c, err := cluster.Start(t.Context(), cluster.Config{Slaves: scriptNumber(ts, args[0]), Protocol: patient})
			ts.Check(err)
			ts.Defer(func() { ts.Check(c.Close()) })
			ts.Setenv("TPCKV_MASTERS", c.Addr())
			*ts.Value("cluster").(**cluster.Cluster) = c
		},
		"crash": func(ts *testscript.TestScript, _ bool, args []string) {
			ts.Check((*ts.Value("cluster").(**cluster.Cluster)).Crash(args[0]))
		},
		"capture": scriptCapture, "zeros": scriptZeros,
	})
}

// answering returns a master that gives one request this reply.
func answering(reply wire.Reply) func(net.Conn) {
	return func(conn net.Conn) {
		var request wire.Request
		_, err := wire.Accept(conn, func(wire.Hello) wire.Welcome { return wire.Welcome{} })
		if err == nil && wire.Read(wire.NewReader(conn, wire.MaxRequestSize), &request, wire.CodeRequest) == nil {
			reply.ID = request.ID
			_, _ = conn.Write(wire.AppendReply(nil, &reply))
		}
	}
}

// serveEach passes each connection to serve, and then closes it.
func serveEach(t *testing.T, serve func(net.Conn)) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			serve(conn)
			conn.Close()
		}
	}()
	return listener.Addr().String()
}

func scriptNumber(ts *testscript.TestScript, text string) int {
	n, err := strconv.Atoi(text)
	ts.Check(err)
	return n
}

// capture VARIABLE REGEXP sets a variable to the first group's match in stdout.
func scriptCapture(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile(args[1]).FindStringSubmatch(ts.ReadFile("stdout"))
	if match == nil {
		ts.Fatalf("no match for %s", args[1])
	}
	ts.Setenv(args[0], match[1])
}

// zeros FILE SIZE
func scriptZeros(ts *testscript.TestScript, _ bool, args []string) {
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), nil, 0o600))
	ts.Check(os.Truncate(ts.MkAbs(args[0]), int64(scriptNumber(ts, args[1]))))
}

func TestEveryHelpHasAnExample(t *testing.T) {
	for _, command := range newApp().Commands {
		if !strings.Contains(command.Description, "kvctl "+command.Name) {
			t.Errorf("%s has none", command.Name)
		}
	}
}
