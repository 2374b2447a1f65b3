package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// A server is a master, a slave or an etcd member, in a process of its own.
type server struct {
	dir     string // its data; the log is beside it
	address string // for clients
	peer    string // for other members, in etcd
	redis   string
	http    string
	command []string

	process *os.Process
	exited  chan struct{}
}

// newServers returns n servers that have addresses, and as yet no command.
func (l *lab) newServers(dir, kind string, n int) ([]*server, error) {
	var servers []*server
	for i := range n {
		s := &server{dir: filepath.Join(dir, fmt.Sprint(kind, i+1))}
		for _, address := range []*string{&s.address, &s.peer, &s.redis, &s.http} {
			var err error
			if *address, err = l.freeAddress(); err != nil {
				return nil, err
			}
		}
		servers = append(servers, s)
	}
	return servers, nil
}

func (s *server) name() string { return filepath.Base(s.dir) }

func (s *server) logFile() string { return s.dir + ".log" }

// start runs the server, which dies with this program however that ends. It
// gets the files as descriptors from 3 on.
func (s *server) start(files ...*os.File) error {
	logFile, err := os.OpenFile(s.logFile(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer logFile.Close()
	cmd := exec.Command(s.command[0], s.command[1:]...)
	cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = logFile, logFile, files
	cmd.Env = slices.DeleteFunc(os.Environ(), isSetting)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	s.process, s.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait() // any exit is a failure, and the log has the reason
		close(exited)
	}()
	return nil
}

// isSetting reports whether a variable would change a server's defaults.
func isSetting(variable string) bool {
	return strings.HasPrefix(variable, "TPCKV_") || strings.HasPrefix(variable, "ETCD_")
}

// failure is nil while the server runs, and then has the end of its log.
func (s *server) failure() error {
	select {
	case <-s.exited:
		text, _ := os.ReadFile(s.logFile())
		return fmt.Errorf("%s has exited; its log ends:\n%s", s.name(), text[max(0, len(text)-4000):])
	default:
		return nil
	}
}

// killAll sends SIGKILL to all the servers before it waits for any.
func killAll(servers []*server) {
	started := slices.DeleteFunc(slices.Clone(servers), func(s *server) bool { return s.process == nil })
	for _, s := range started {
		_ = s.process.Kill() // fails if it has exited
	}
	for _, s := range started {
		<-s.exited
	}
}
