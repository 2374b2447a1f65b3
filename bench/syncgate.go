package main

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// gateCommand, as its first argument, makes this program run the rest of its
// arguments behind a syncGate.
const gateCommand = "gate-syncs"

// gateSocket is the descriptor on which that program sends back its filter's listener.
const gateSocket = 3

// A syncGate delays each fsync and fdatasync of a server that knows nothing of
// it. A seccomp filter holds those calls until the gate lets them go on, as in
// seccomp_unotify(2). Unlike a tracer, it costs the other system calls nothing.
type syncGate struct {
	listener int
	delay    atomic.Int64 // a time.Duration
}

// These two are seccomp_notif and seccomp_notif_resp of <linux/seccomp.h>.
type (
	heldCall struct {
		id uint64
		_  [72]byte
	}
	callResponse struct {
		id    uint64
		_     [12]byte
		flags uint32
	}
)

// startGated starts a server. The gate has no delay yet, and ends with the server.
func (l *lab) startGated(s *server) (*syncGate, error) {
	sockets, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socketpair", err)
	}
	defer unix.Close(sockets[0])
	theirs := os.NewFile(uintptr(sockets[1]), "gate")
	s.command = append([]string{l.self, gateCommand}, s.command...)
	err = s.start(theirs)
	theirs.Close()
	if err != nil {
		return nil, err
	}
	listener, err := receiveDescriptor(sockets[0])
	if err != nil {
		return nil, fmt.Errorf("cannot delay the syncs of %s, which needs Linux 5.8 with seccomp: %w", s.name(), err)
	}
	gate := &syncGate{listener: listener}
	go gate.serve()
	return gate, nil
}

func receiveDescriptor(socket int) (int, error) {
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(socket, make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return 0, err
	}
	messages, err := unix.ParseSocketControlMessage(control[:n])
	if err != nil || len(messages) == 0 {
		return 0, errors.New("the filter was not installed")
	}
	descriptors, err := unix.ParseUnixRights(&messages[0])
	if err != nil {
		return 0, err
	}
	return descriptors[0], nil
}

// serve delays the calls side by side, as a slow disk with a queue would.
func (g *syncGate) serve() {
	var held sync.WaitGroup
	defer unix.Close(g.listener)
	defer held.Wait()
	for g.awaitCall() {
		// Either ioctl fails if the caller has been interrupted or killed meanwhile.
		var call heldCall
		if g.ioctl(unix.SECCOMP_IOCTL_NOTIF_RECV, unsafe.Pointer(&call)) != nil {
			continue
		}
		held.Go(func() {
			time.Sleep(time.Duration(g.delay.Load()))
			response := callResponse{id: call.id, flags: unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE}
			_ = g.ioctl(unix.SECCOMP_IOCTL_NOTIF_SEND, unsafe.Pointer(&response))
		})
	}
}

// awaitCall returns false once the server has exited.
func (g *syncGate) awaitCall() bool {
	for {
		polled := []unix.PollFd{{Fd: int32(g.listener), Events: unix.POLLIN}}
		if _, err := unix.Poll(polled, -1); !errors.Is(err, unix.EINTR) {
			return polled[0].Revents&unix.POLLIN != 0
		}
	}
}

func (g *syncGate) ioctl(request uintptr, argument unsafe.Pointer) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(g.listener), request, uintptr(argument)); errno != 0 {
		return errno
	}
	return nil
}

// runGated installs the filter and becomes the command. It returns only if it fails.
func runGated(command []string) error {
	// The filter and both settings belong to one thread, which must be the one that
	// calls exec. Without the first setting, the server would outlive the benchmark.
	runtime.LockOSThread()
	if err := unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL), 0, 0, 0); err != nil {
		return os.NewSyscallError("prctl", err)
	}
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return os.NewSyscallError("prctl", err)
	}
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}, // the call's number
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.SYS_FSYNC, Jt: 2},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.SYS_FDATASYNC, Jt: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_USER_NOTIF},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	listener, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER,
		unix.SECCOMP_FILTER_FLAG_NEW_LISTENER, uintptr(unsafe.Pointer(&program)))
	if errno != 0 {
		return os.NewSyscallError("seccomp", errno)
	}
	if err := unix.Sendmsg(gateSocket, []byte{0}, unix.UnixRights(int(listener)), nil, 0); err != nil {
		return os.NewSyscallError("sendmsg", err)
	}
	unix.CloseOnExec(gateSocket)
	return os.NewSyscallError("exec", unix.Exec(command[0], command, os.Environ()))
}
