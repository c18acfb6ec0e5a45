package daemon

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A process passes its listeners to the next in a way that every release must keep. The variable
// holds a JSON list of names. Descriptor 3 is a pipe, on which the new process writes a byte
// once it can take over, and the listeners follow in the order of the names.
//
// cloudflare/tableflip does much the same, but refuses an upgrade while the process before is
// still finishing a download, which may take hours.
const (
	inheritVariable = "_MPROXY_LISTENERS"
	readyDescriptor = 3
	// relayName is the socket on which old processes pass requests to the newest.
	relayName = "relay"
	// readyPatience is how long a new process has to start.
	readyPatience = time.Minute
)

// sockets are the listeners of this process, by their settings and addresses.
type sockets struct {
	open, inherited map[string]net.Listener
	// spare are those from systemd that no setting has taken yet.
	spare []net.Listener
	// ready is the pipe to the process before this, if there is one.
	ready *os.File
}

func inheritSockets() (*sockets, error) {
	s := &sockets{open: map[string]net.Listener{}, inherited: map[string]net.Listener{}}
	list, found := os.LookupEnv(inheritVariable)
	if !found {
		var err error
		s.spare, err = systemdSockets()
		return s, err
	}
	var names []string
	if err := errors.Join(json.Unmarshal([]byte(list), &names), os.Unsetenv(inheritVariable)); err != nil {
		return nil, fmt.Errorf("%s: %w", inheritVariable, err)
	}
	syscall.CloseOnExec(readyDescriptor)
	s.ready = os.NewFile(readyDescriptor, "ready")
	for i, name := range names {
		file := os.NewFile(uintptr(readyDescriptor+1+i), name)
		ln, err := net.FileListener(file)
		if err := errors.Join(err, file.Close()); err != nil {
			return nil, fmt.Errorf("the inherited listener %s: %w", name, err)
		}
		s.inherited[name] = ln
	}
	if relay := s.inherited[relayName]; relay != nil {
		s.open[relayName] = relay
	}
	return s, nil
}

// listen returns the inherited listener for a setting's address, or systemd's, or a new one.
func (s *sockets) listen(setting, address string) (ln net.Listener, err error) {
	name := setting + "=" + address
	for s.open[name] != nil { // Port 0 may be given twice.
		name += "+"
	}
	if ln = s.inherited[name]; ln == nil {
		ln = s.takeSpare(address)
	}
	if ln == nil {
		if ln, err = net.Listen("tcp", address); err != nil {
			return nil, fmt.Errorf("%s: %w", setting, err)
		}
	}
	s.open[name] = ln
	return ln, nil
}

// takeOver tells the process before this, if any, to stop.
func (s *sockets) takeOver() {
	for name, ln := range s.inherited {
		if s.open[name] == nil {
			_ = ln.Close() // the settings no longer have it
		}
	}
	if s.ready != nil {
		_, _ = s.ready.Write([]byte{1}) // if it has gone, there is nobody to wait for
		_ = s.ready.Close()
	}
}

func (s *sockets) close() {
	for _, ln := range s.open {
		_ = ln.Close() // its server may have
	}
}

// relayPath is where the relay socket is, or empty.
func (s *sockets) relayPath() string {
	if relay := s.open[relayName]; relay != nil {
		return relay.Addr().String()
	}
	return ""
}

// openRelay makes the relay socket, in a folder that only this user can enter, unless it is there.
func (s *sockets) openRelay() error {
	if _, err := os.Stat(s.relayPath()); err == nil {
		return nil
	}
	folder, err := os.MkdirTemp("", "mproxy-")
	if err != nil {
		return err
	}
	ln, err := net.ListenUnix("unix", &net.UnixAddr{Name: filepath.Join(folder, relayName)})
	if err != nil {
		return errors.Join(err, os.Remove(folder))
	}
	ln.SetUnlinkOnClose(false)
	s.open[relayName] = ln
	return nil
}

// removeRelay is for the last process of a line.
func (s *sockets) removeRelay() {
	if path := s.relayPath(); path != "" && os.Remove(path) == nil {
		_ = os.Remove(filepath.Dir(path)) // it is only an empty folder
	}
}

// successor is the process that has taken over from this one.
type successor struct {
	*os.Process
	// ended gets its outcome, if it ends before this process does.
	ended chan error
}

// startSuccessor runs this program again, as it now is on disk, and returns it once it can take over.
func (s *sockets) startSuccessor(ctx context.Context) (*successor, error) {
	if os.Getpid() == 1 {
		return nil, errors.New("this is a container's first process, which cannot leave; replace the container")
	}
	ready, tell, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer ready.Close()
	cmd, err := s.start(tell)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, readyPatience)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = ready.SetReadDeadline(time.Now()) })()
	if _, err := io.ReadFull(ready, make([]byte, 1)); err != nil {
		if errors.Is(err, io.EOF) {
			time.Sleep(100 * time.Millisecond) // it is ending by itself, and has its reason to print
		}
		_ = cmd.Process.Kill()
		return nil, fmt.Errorf("the new process did not start: %w", cmp.Or(ctx.Err(), cmd.Wait(), err))
	}
	next := &successor{cmd.Process, make(chan error, 1)}
	go func() { next.ended <- cmd.Wait() }()
	return next, nil
}

// start runs the new process, and closes this one's copy of tell.
func (s *sockets) start(tell *os.File) (*exec.Cmd, error) {
	files, names := []*os.File{tell}, []string{}
	defer func() {
		for _, file := range files {
			_ = file.Close() // the new process has its own
		}
	}()
	for name, ln := range s.open {
		file, err := duplicate(ln)
		if err != nil {
			return nil, err
		}
		files, names = append(files, file), append(names, name)
	}
	program, err := exec.LookPath(os.Args[0]) // first, since it may be a link that has been moved
	if err != nil {
		program, err = os.Executable()
	}
	list, unwritable := json.Marshal(names)
	if err := errors.Join(err, unwritable); err != nil {
		return nil, err
	}
	cmd := &exec.Cmd{
		Path: program, Args: os.Args, Env: append(os.Environ(), inheritVariable+"="+string(list)),
		Stdout: os.Stdout, Stderr: os.Stderr, ExtraFiles: files,
	}
	return cmd, cmd.Start()
}

// duplicate is a listener's File method, but that would make the socket blocking for everyone once it is passed on.
func duplicate(ln net.Listener) (file *os.File, err error) {
	raw, err := ln.(syscall.Conn).SyscallConn()
	if err != nil {
		return nil, err
	}
	var copied int
	closed := raw.Control(func(fd uintptr) { copied, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err := errors.Join(closed, err); err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(copied), ln.Addr().String()), nil
}
