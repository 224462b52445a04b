package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

func TestASocketOutsideTheHomeIsFoundAndRemoved(t *testing.T) {
	home := t.TempDir()
	runtimeFolder := t.TempDir()
	inHome := filepath.Join(home, socketDir, socketName)
	check.OK(t, os.Mkdir(filepath.Dir(inHome), 0o700))

	listener := check.Must(listenOutsideHome(home, runtimeFolder))
	defer listener.Close()
	path := findSocket(home)
	check.Equal(t, filepath.Dir(filepath.Dir(path)), runtimeFolder)
	check.Equal(t, check.Must(os.Stat(path)).Mode(), os.ModeSocket|0o600)

	// Another user could have put a socket into a folder that is open to all.
	check.OK(t, os.Chmod(filepath.Dir(path), 0o777))
	check.Equal(t, findSocket(home), inHome)
	check.OK(t, os.Chmod(filepath.Dir(path), 0o700))

	// The next node removes the socket that a crashed node has left behind.
	successor := check.Must(listenForCommands(home))
	defer successor.Close()
	check.Equal(t, findSocket(home), inHome)
	check.Equal(t, len(check.Must(os.ReadDir(runtimeFolder))), 0)
}

func TestCommandsWorkOnAHomeThatCannotHoldASocket(t *testing.T) {
	m := &member{t: t, home: t.TempDir()}
	t.Setenv("RUNTIME_DIRECTORY", t.TempDir())
	m.run("init", "--name", "a", "--listen", "127.0.0.1:0")

	// A folder that is not empty and has the socket's name keeps the socket from being made in the home.
	write(t, filepath.Join(m.home, socketDir, socketName, "file"), nil)
	m.run("status")
	m.serve().run("reload")
	check.Equal(t, filepath.Dir(filepath.Dir(findSocket(m.home))), os.Getenv("RUNTIME_DIRECTORY"))
}
