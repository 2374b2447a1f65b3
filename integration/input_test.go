package integration

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

func writeFile(t testing.TB, data []byte) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "input")
	must(t, os.WriteFile(path, data, 0o600))
	return path
}

func TestBadInputChangesNothing(t *testing.T) {
	c := startCluster(t, 1, "--replicas", "1")
	slave := c.slaves[0]
	c.kvctl("--trace", "set", "key", "value").Exits(0)

	c.kvctl("set", "", "value").Exits(2, "key is empty")
	c.kvctl("set", strings.Repeat("k", kv.MaxKeySize+1), "value").Exits(2, "8 KiB")
	half := strings.Repeat("v", kv.MaxTxnSize/2+1)
	c.kvctl("txn", writeFile(t, []byte("set key "+half+"\nset other "+half+"\n"))).Exits(2, "32 MiB")
	huge := writeFile(t, nil)
	must(t, os.Truncate(huge, kv.MaxValueSize+1))
	c.kvctl("set", "key", "--file", huge).Exits(2, "limit")
	c.kvctl("txn", writeFile(t, []byte("set key changed\n\nsett other 1\n"))).Exits(2, "line 3", "sett")

	run(t, "master", "--data", c.master.Dir, "--listen", "127.0.0.1:0").Exits(3, c.master.Dir, "in use")
	run(t, "slave", "--data", slave.Dir, "--masters", c.address).Exits(3, slave.Dir, "in use")
	run(t, "slave", "--data", t.TempDir(), "--masters", c.address, "--capacity", "1MiB").Exits(2, "at least 32MiB")
	run(t, "slave", "--data", t.TempDir(), "--masters", "").Exits(2, "--masters")
	run(t, "slave", "--masters", c.address).Exits(2, "--data")
	run(t, "slave", "log").Exits(2, "--data")
	run(t, "slave", "log", "--data", c.master.Dir).Exits(2, "no slave's log")
	sendGarbage(t, c.address)

	if got := c.contents(); !maps.Equal(got, map[string]string{"key": "value"}) {
		t.Errorf("the cluster holds %.50q", got)
	}
	run(t, "slave", "log", "--data", slave.Dir).Exits(0).Prints("SET(key)", "COMMIT")
	c.kvctl("set", "key", "still works").Exits(0)

	c.killAll()
	run(t, "slave", "--data", slave.Dir, "--masters", c.proxy.address(), "--name", "s2").Exits(2, "belongs to the slave s1")
	run(t, "slave", "--data", c.master.Dir, "--masters", c.proxy.address()).Exits(2, "master's data directory")
	run(t, "master", "--data", slave.Dir, "--listen", "127.0.0.1:0").Exits(2, "slave's data directory")
}

// sendGarbage wants the master to hang up on it, in place of a handshake and
// after one.
func sendGarbage(t *testing.T, address string) {
	noise := make([]byte, 4096)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise) // never fails
	for _, garbage := range [][]byte{[]byte("GET / HTTP/1.1\r\n\r\n"), []byte("\xff\xff\xff\xff, a huge length"), noise} {
		for _, role := range []wire.Role{0, wire.RoleClient, wire.RoleSlave} {
			conn, err := dialAs(t, address, role)
			must(t, err)
			must(t, conn.SetDeadline(time.Now().Add(longWait)))
			_, _ = conn.Write(garbage) // the master need not take it all
			if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("the master keeps a connection of role %d after %.20q", role, garbage)
			}
			conn.Close()
		}
	}
}

func dialAs(t *testing.T, address string, role wire.Role) (conn net.Conn, err error) {
	if role == 0 {
		return net.Dial("tcp", address)
	}
	conn, _, err = wire.Dial(t.Context(), address, wire.Hello{Role: role})
	return conn, err
}

func TestNoMasterAtTheAddress(t *testing.T) {
	t.Parallel()
	// The local end of a connection is a port that refuses, and that no one else can take.
	silent := listen(t).Addr().String()
	conn, err := net.Dial("tcp", silent)
	must(t, err)
	t.Cleanup(func() { conn.Close() })

	foreign := listen(t)
	go func() {
		for {
			conn, err := foreign.Accept()
			if err != nil {
				return
			}
			_, _ = io.WriteString(conn, "HTTP/1.1 400 Bad Request\r\n\r\n") // the caller may be gone
			_, _ = io.Copy(io.Discard, conn)
			conn.Close()
		}
	}()
	for address, cause := range map[string]string{
		conn.LocalAddr().String(): "refused",
		foreign.Addr().String():   "does not speak the tpckv protocol",
		silent:                    "does not answer",
	} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			slave := newServer(t, "s1", "slave", "--masters", address)
			slave.Start()
			run(t, "kvctl", "--masters", address, "--timeout", "1500ms", "set", "key", "value").Exits(3, address, cause)
			slave.AwaitLog(cause)
			slave.Stop()
		})
	}
}

func TestATxnFileFromWindows(t *testing.T) {
	const clean = "# Zoë's rent\nincr zoë -5\nincr 'the landlord' 5\nset note \"paid 🏠\"\nget note\n"
	windows := "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n")
	inUTF16 := func(order binary.ByteOrder) []byte {
		data, err := binary.Append(nil, order, utf16.Encode([]rune(windows)))
		must(t, err)
		return data
	}
	c := startCluster(t, 1, "--replicas", "1")
	want := map[string]string{"zoë": "-5", "the landlord": "5", "note": "paid 🏠"}
	for _, file := range [][]byte{[]byte(clean), []byte(windows), inUTF16(binary.LittleEndian), inUTF16(binary.BigEndian)} {
		c.kvctl("txn", writeFile(t, file)).Exits(0).Prints("zoë\t-5", "the landlord\t5", "note\tpaid 🏠")
		if got := c.contents(); !maps.Equal(got, want) {
			t.Errorf("the file that begins %.6q left %q", file, got)
		}
		for key := range want {
			must(t, c.client.Delete(t.Context(), key))
		}
	}
}

func TestADamagedLogIsNamed(t *testing.T) {
	c := startCluster(t, 1, "--replicas", "1")
	slave := c.slaves[0]
	c.kvctl("--trace", "put", "first").Exits(0)
	c.kvctl("--trace", "put", "second").Exits(0)
	slave.Kill() // a clean stop would leave no record that is needed
	path := filepath.Join(slave.Dir, "log", "0000000000000000.log")
	must(t, os.RemoveAll(strings.TrimSuffix(path, "log")+"parity")) // or it would repair the record
	log, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, bytes.Replace(log, []byte("second"), []byte("secOnd"), 1), 0o600))

	run(t, "slave", "log", "--data", slave.Dir).Exits(1, path).Prints("PUT(first)", "COMMIT")
	c.start(slave)
	c.awaitStatus("the damage to show", func(s kv.Status) bool { return strings.Contains(s.Slaves[0].Problem, path) })
	c.kvctl("--timeout", "300ms", "get", "never written").Exits(3, "s1") // and not "not found"
	slave.Stop()
}
