package master

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/tpckv/tpckv/internal/address"
	"github.com/tpckv/tpckv/internal/catalog"
	"github.com/tpckv/tpckv/internal/secure"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

// Config says how to run a Master. Only Dir is required.
type Config struct {
	Dir       string
	Listen    string   // port 0 picks a free one
	Advertise string   // the address by which others know it; by default, Listen
	Peers     []string // the addresses of all masters, this one's included

	// Socket, if not nil, is already bound to Listen. Start takes it over.
	Socket net.Listener

	Security   secure.Policy
	MaxClients int
	Settings   catalog.Settings
	Protocol   tpc.Config
	Log        *slog.Logger

	ElectionTimeout catalog.ElectionTimeout
}

// group returns the settings of the master's part in the Raft group.
func (cfg Config) group(address string) catalog.Config {
	return catalog.Config{
		Dir: cfg.Dir, Address: address, Peers: cfg.Peers, Dialer: wire.NodeDialer(cfg.Security),
		Settings: cfg.Settings, ElectionTimeout: cfg.ElectionTimeout, Log: cfg.Log,
	}
}

// Listen binds the address of the master whose directory is dir.
func Listen(dir, hostPort string) (net.Listener, error) {
	if !isAddress(hostPort, 0) {
		return nil, kv.Errorf(kv.Invalid, "--listen is %q, but must be HOST:PORT, such as %s", hostPort, address.Default)
	}
	socket, err := net.Listen("tcp", hostPort)
	if err != nil {
		// A master that is started twice finds both in use.
		return nil, errors.Join(catalog.InUse(dir), fmt.Errorf("cannot %w", err))
	}
	return socket, nil
}

// bind checks cfg, and returns its socket and the address that others know.
func (cfg Config) bind() (socket net.Listener, address string, err error) {
	socket, err = cfg.Socket, cfg.validate()
	if err == nil && socket == nil {
		socket, err = Listen(cfg.Dir, cfg.Listen)
	}
	if err == nil {
		address, err = cfg.address(socket.Addr())
	}
	if err != nil && socket != nil {
		socket.Close()
	} else if err == nil {
		cfg.Security.Warn(cfg.Log, socket.Addr())
	}
	return socket, address, err
}

const maxAddress = 300 // a host's name and a port

func (cfg Config) validate() error {
	switch {
	case cfg.Dir == "":
		return kv.Errorf(kv.Invalid, "--data is missing: name a directory for the master's catalog")
	case cfg.Advertise != "" && !isDialable(cfg.Advertise):
		return kv.Errorf(kv.Invalid, "--advertise is %q, but must be a HOST:PORT that others can dial", cfg.Advertise)
	case cfg.Security.ClientTLS != nil && cfg.Security.ServerTLS == nil:
		return kv.Errorf(kv.Invalid, "a master with --tls-ca needs --tls-cert and --tls-key too")
	case len(cfg.Peers) > catalog.MaxMasters:
		return kv.Errorf(kv.Invalid, "--peers lists %d masters, and the limit is %d", len(cfg.Peers), catalog.MaxMasters)
	}
	for i, peer := range cfg.Peers {
		if !isDialable(peer) {
			return kv.Errorf(kv.Invalid, "--peers has %q, but each must be a HOST:PORT that others can dial", peer)
		}
		if slices.Contains(cfg.Peers[:i], peer) {
			return kv.Errorf(kv.Invalid, "--peers has %s twice", peer)
		}
	}
	return errors.Join(cfg.Security.Tokens.Validate(), cfg.Security.CheckListen("listen", cfg.Listen))
}

func isAddress(address string, lowestPort uint64) bool {
	_, port, splitErr := net.SplitHostPort(address)
	number, err := strconv.ParseUint(port, 10, 16)
	return splitErr == nil && err == nil && number >= lowestPort
}

func isDialable(address string) bool {
	odd := func(r rune) bool { return r <= ' ' || r > '~' || r == '/' || r == ',' }
	return isAddress(address, 1) && address[0] != ':' && len(address) <= maxAddress && !strings.ContainsFunc(address, odd)
}

// address keeps a host's name, which outlives its IP address.
func (cfg Config) address(bound net.Addr) (string, error) {
	boundHost, port, _ := net.SplitHostPort(bound.String())
	host, _, _ := net.SplitHostPort(cfg.Listen)
	address := cmp.Or(cfg.Advertise, net.JoinHostPort(cmp.Or(host, boundHost), port))
	if len(cfg.Peers) == 0 || slices.Contains(cfg.Peers, address) {
		return address, nil
	}
	if name, err := os.Hostname(); err == nil && cfg.Advertise == "" && net.ParseIP(boundHost).IsUnspecified() {
		if own := net.JoinHostPort(name, port); slices.Contains(cfg.Peers, own) {
			return own, nil
		}
	}
	return "", kv.Errorf(kv.Invalid, "--peers must list this master too, but lacks %s; if it is there under another name, give that as --advertise", address)
}
