package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
)

// The socket lies in the home if possible. Some file systems, such as sshfs and AFS, cannot hold a socket. The socket
// then lies in a private runtime folder, and a file in the home gives its path.
const (
	// socketDir is a private folder in the home. Because of it, no other user can reach the socket, even for a moment.
	socketDir  = "run"
	socketName = "ferry.sock"
	// socketPointer is the file in socketDir that has the path of a socket outside the home.
	socketPointer = "socket-path"
	// runtimePrefix starts the name of the folder that is made for a socket outside the home.
	runtimePrefix = "ferry-run-"
	// maxSocketPath is the longest path that every system can bind.
	maxSocketPath = 100
)

// findSocket returns the path of a home's socket, whether or not a node is listening there.
func findSocket(home string) string {
	if path, found := runtimeSocket(home); found {
		return path
	}
	return filepath.Join(home, socketDir, socketName)
}

// runtimeSocket returns the path in a home's socketPointer file. That file may be outdated, or may have been written on
// another machine. So the path is ignored unless its folder is private, lest another user's socket be trusted.
func runtimeSocket(home string) (path string, found bool) {
	pointer, err := os.ReadFile(filepath.Join(home, socketDir, socketPointer))
	if err != nil {
		return "", false
	}

	path = strings.TrimSuffix(string(pointer), "\n")
	folder := filepath.Dir(path)
	if filepath.Base(path) != socketName || !strings.HasPrefix(filepath.Base(folder), runtimePrefix) {
		return "", false
	}
	return path, isPrivateFolder(folder, home)
}

// listenForCommands makes a home's socket. The caller holds the home's lock, so any old socket is dead.
func listenForCommands(home string) (*net.UnixListener, error) {
	removeSocket(home)

	folder := filepath.Join(home, socketDir)
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return nil, err
	}

	listener, homeErr := listenIn(folder)
	if homeErr == nil {
		return listener, nil
	}

	var runtimeErr error
	for _, parent := range runtimeFolders() {
		listener, runtimeErr = listenOutsideHome(home, parent)
		if runtimeErr == nil {
			return listener, nil
		}
	}
	return nil, fmt.Errorf("neither the home (%w) nor a runtime folder (%w) can hold it; "+
		"set XDG_RUNTIME_DIR to a folder on a local disk", homeErr, runtimeErr)
}

// runtimeFolders returns the folders outside the home that may be able to hold a socket, in order of preference.
func runtimeFolders() (folders []string) {
	choices := []string{os.Getenv("RUNTIME_DIRECTORY"), os.Getenv("XDG_RUNTIME_DIR"), os.TempDir(), "/tmp"}
	for _, folder := range choices {
		if filepath.IsAbs(folder) {
			folders = append(folders, folder)
		}
	}
	return folders
}

// listenOutsideHome makes a socket in a new private folder below parent, and writes the socket's path into the home.
func listenOutsideHome(home, parent string) (*net.UnixListener, error) {
	folder, err := os.MkdirTemp(parent, runtimePrefix)
	if err != nil {
		return nil, err
	}

	listener, err := listenIn(folder)
	if err != nil {
		return nil, errors.Join(err, os.Remove(folder))
	}

	path := filepath.Join(folder, socketName)
	err = os.WriteFile(filepath.Join(home, socketDir, socketPointer), []byte(path+"\n"), 0o600)
	if err != nil {
		return nil, errors.Join(err, listener.Close(), os.Remove(path), os.Remove(folder))
	}
	return listener, nil
}

// listenIn makes a folder private, and makes a socket in it.
func listenIn(folder string) (listener *net.UnixListener, err error) {
	if err := os.Chmod(folder, 0o700); err != nil {
		return nil, err
	}

	path := filepath.Join(folder, socketName)
	err = withShortPath(path, func(address string) (err error) {
		listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: address, Net: "unix"})
		return err
	})
	if err != nil {
		_ = os.Remove(path) // Some FUSE file systems create a plain file before they fail.
		return nil, err
	}
	listener.SetUnlinkOnClose(false)

	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close(), os.Remove(path))
	}
	return listener, nil
}

// removeSocket removes a home's socket, wherever it lies. The caller holds the home's lock. Errors are ignored, because
// a leftover socket does no harm: nothing answers on it, and the next socket is made elsewhere.
func removeSocket(home string) {
	if path, found := runtimeSocket(home); found {
		_ = os.Remove(path)
		_ = os.Remove(filepath.Dir(path))
	}
	_ = os.Remove(filepath.Join(home, socketDir, socketPointer))
	_ = os.Remove(filepath.Join(home, socketDir, socketName))
}

// withShortPath calls use with a path to a socket that is short enough to be an address. On Linux it shortens a long
// path by going through an open descriptor of the socket's folder.
func withShortPath(path string, use func(address string) error) error {
	if len(path) <= maxSocketPath {
		return use(path)
	}
	if runtime.GOOS != "linux" {
		return fmt.Errorf("the path %s is over the limit of %d bytes for a socket", path, maxSocketPath)
	}

	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), filepath.Base(path)))
}
