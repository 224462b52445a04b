package main

import (
	"bytes"
	"errors"
	"fmt"
	"hash/adler32"
	"io"
	"math"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"lukechampine.com/blake3"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
)

const mib = 1 << 20

// relay sends a folder from A to B by subscription. A stops, and C, whom B invites, pulls it.
func relayThroughSubscriber(t *testing.T, source string) (copied string, files []node.File) {
	a := founder(t)
	b := a.admit("b", "admin").serve()
	b.run("subscribe", "a:*")
	a.run("publish", source, "--as", "a:/x/y#1")
	eventually(t, "b has it", func() bool {
		return slices.ContainsFunc(ask[node.Replica](a, "locate", "a:/x/y#1"), func(r node.Replica) bool { return r.Site == "b" && r.Complete })
	})
	check.Equal(t, a.stop(syscall.SIGINT), 0)

	c, copied := b.admit("c", "guest"), t.TempDir()
	c.run("get", "a:/x/y#1", copied)
	same(t, source, copied)
	same(t, source, filepath.Join(b.home, "data/a/%2Fx%2Fy#1"))
	files = ask[node.File](c, "files", "a:/x/y#1")
	for _, file := range files {
		data := check.Must(os.ReadFile(filepath.Join(source, string(file.Path))))
		check.Equal(t, [2]string{file.BLAKE3, file.Adler32}, [2]string{fmt.Sprintf("%x", blake3.Sum256(data)), fmt.Sprintf("%08x", adler32.Checksum(data))})
		original, twin := check.Must(os.Stat(filepath.Join(source, string(file.Path)))), check.Must(os.Stat(filepath.Join(copied, string(file.Path))))
		check.That(t, original.ModTime().Equal(twin.ModTime()) && original.Mode()&0o100 == twin.Mode()&0o100, "the time or mode of %q differs", file.Path)
	}
	return copied, files
}

func TestOddFilesOutliveTheirPublisher(t *testing.T) {
	t.Parallel()
	source := t.TempDir()
	names := []string{"empty", "a&b <c>#?%20+.root", "\u00f6", "o\u0308", "Test/a", "test/a", "latin\xe9", "new\nline", "-rf", strings.Repeat("deep/", 200) + "x"}
	for i, name := range names {
		write(t, filepath.Join(source, name), check.Bytes(1, i*mib/2))
	}
	write(t, source+"/nul", make([]byte, 4))
	check.OK(t, errors.Join(os.MkdirAll(source+"/hollow/folder", 0o700), os.Chmod(source+"/-rf", 0o700)))
	_, files := relayThroughSubscriber(t, source)
	sums := map[node.Path]string{}
	for _, file := range files {
		sums[file.Path] = file.Adler32
	}
	check.That(t, len(sums) == len(names)+1 && sums["nul"] == "00040001" && sums["empty"] == "00000001", "sums: %q", sums)
}

func TestPhysicsFilesAgreeWithOtherTools(t *testing.T) {
	t.Parallel()
	copied, files := relayThroughSubscriber(t, check.PublicData(t, "physics"))
	check.Equal(t, len(files), 9)
	const zlib = `import sys, zlib; print("%08x" % zlib.adler32(open(sys.argv[1], "rb").read()))`
	for _, file := range files {
		path := filepath.Join(copied, string(file.Path))
		check.Equal(t, string(check.Must(exec.CommandContext(t.Context(), "b3sum", "--no-names", path).Output())), file.BLAKE3+"\n")
		check.Equal(t, string(check.Must(exec.CommandContext(t.Context(), "python3", "-c", zlib, path).Output())), file.Adler32+"\n")
	}
}

// A tap is a port in front of a site, which records what the site sends, and can hold it back.
type tap struct {
	mu     sync.Mutex
	seen   []byte
	budget int
}

// tapped returns a founder that others reach only through a tap.
func newTappedFounder(t *testing.T, budget int) (*member, *tap) {
	listener := check.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	site, p := founder(t, "--announce", listener.Addr().String()), &tap{budget: budget}
	_, rest, _ := strings.Cut(string(check.Must(os.ReadFile(site.home+"/ferry.toml"))), "listen = '")
	address, _, _ := strings.Cut(rest, "'")
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			if far, err := new(net.Dialer).DialContext(t.Context(), "tcp", address); err == nil {
				go func() { _, _ = io.Copy(far, near); _, _ = far.Close(), near.Close() }()
				go func() { _, _ = io.Copy(tapEnd{p, near}, far) }()
			}
		}
	}()
	return site, p
}

type tapEnd struct {
	*tap
	to io.Writer
}

func (e tapEnd) Write(data []byte) (int, error) {
	e.mu.Lock()
	e.budget -= len(data)
	if e.budget < 0 {
		e.mu.Unlock()
		return 0, io.ErrShortWrite // and the connection stalls
	}
	e.seen = append(e.seen, data...)
	e.mu.Unlock()
	return e.to.Write(data)
}

// reset opens the tap, and returns what it has seen.
func (p *tap) reset() (seen []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	seen, p.seen, p.budget = p.seen, nil, math.MaxInt
	return seen
}

// intact returns the chunks of the one unfinished file in a folder that are right.
func intactChunks(folder string, want []byte) (path string, chunks []int) {
	paths, _ := filepath.Glob(folder + "/.ferry-partial-*/????????????????????????????????")
	if len(paths) != 1 {
		return "", nil
	}
	got, _ := os.ReadFile(paths[0])
	for i := 0; (i+1)*mib <= len(got); i++ {
		if bytes.Equal(got[i*mib:(i+1)*mib], want[i*mib:(i+1)*mib]) {
			chunks = append(chunks, i)
		}
	}
	return paths[0], chunks
}

func TestAfterKillOnlyMissingAndDamagedChunksAreFetched(t *testing.T) {
	t.Parallel()
	source, data := t.TempDir(), check.Bytes(1, 32*mib)
	write(t, source+"/big", data)
	for _, daemon := range []bool{false, true} {
		site, tap := newTappedFounder(t, 12*mib)
		site.run("publish", source, "--as", "a:big")
		puller, dest := site.admit("b", "site"), t.TempDir()
		var kill func()
		var job node.Job
		if daemon {
			job, dest = ask[node.Job](puller.serve(), "replicate", "a:big")[0], puller.home+"/data/a/big"
			kill = func() { puller.stop(os.Kill) }
		} else {
			get := ferry(puller.home, "get", "a:big", dest)
			check.OK(t, get.Start())
			kill = func() { _, _ = get.Process.Kill(), get.Wait() }
		}
		eventually(t, "some chunks have come", func() bool { _, chunks := intactChunks(dest, data); return len(chunks) >= 6 })
		check.Equal(t, ask[node.Status](puller, "status")[0].Online, daemon) // a second command shares the node
		kill()
		_, err := os.Stat(dest + "/big")
		check.That(t, errors.Is(err, os.ErrNotExist), "an unfinished file has its final name")

		path, chunks := intactChunks(dest, data)
		partial := check.Must(os.ReadFile(path))
		partial[chunks[1]*mib+5] ^= 1
		write(t, path, partial)
		tap.reset()
		if want := int64(32-len(chunks)+1) * mib; daemon {
			check.Equal(t, ask[node.Job](puller.serve(), "job", "watch", string(job.ID))[0].FetchedBytes, want)
		} else {
			check.Equal(t, ask[node.GetResult](puller, "get", "a:big", dest)[0].FetchedBytes, want)
		}
		same(t, source, dest)
	}
}

func TestBytesCrossInTheClearOnlyWhenBothEndsSaySo(t *testing.T) {
	t.Parallel()
	source, marker := t.TempDir(), []byte("unblinded result")
	write(t, source+"/small", marker)
	write(t, source+"/large", bytes.Repeat(marker, mib/8))
	site, tap := newTappedFounder(t, math.MaxInt)
	site.run("publish", source, "--as", "a:x")
	puller := site.admit("b", "site").serve()
	for _, step := range []struct {
		at         *member
		other, set string
		clear      bool
	}{{puller, "a", "--lanes=3", false}, {puller, "a", "--clear", false}, {site, "b", "--clear", true}, {site, "b", "--clear=false", false}} {
		step.at.run("link", "set", step.other, step.set)
		tap.reset()
		dest := t.TempDir()
		puller.run("get", "a:x", dest)
		same(t, source, dest)
		check.That(t, bytes.Contains(tap.reset(), marker) == step.clear, "after %s at the end opposite %s", step.set, step.other)
	}
}

func TestKeysAndTheSocketAreTheOwnersAlone(t *testing.T) {
	t.Parallel()
	m := &member{t: t, home: filepath.Join(t.TempDir(), strings.Repeat("long", 40))}
	m.run("init", "--name", "a", "--listen", "127.0.0.1:0")
	check.That(t, ask[node.Status](m.serve(), "status")[0].Online, "a long home has no socket")
	for _, name := range []string{".", "key.pem", "db", "run", "run/ferry.sock"} {
		check.That(t, check.Must(os.Stat(filepath.Join(m.home, name))).Mode().Perm()&0o077 == 0, "others have rights to %s", name)
	}
}

func TestDescribeProgress(t *testing.T) {
	p := node.Progress{Bytes: 1e9, TotalBytes: 4e9, Rate: 50e6, Sources: []string{"cern", "ral"}}
	check.Equal(t, describeProgress(p), "1.00 GB/4.00 GB  50.0 MB/s  1m1s left  from cern,ral")
}

func TestARuleKeepsThreeOfFiveSites(t *testing.T) {
	a := founder(t)
	sites, source := map[string]*member{"a": a}, t.TempDir()
	for _, name := range []string{"b", "c", "d", "e"} {
		sites[name] = a.admit(name, "site").serve()
	}
	write(t, filepath.Join(source, "f"), check.Bytes(1, 5<<20))
	a.run("publish", source, "--as", "cms:run")
	a.run("rule", "add", "cms:*", "--copies", "3", "--on", "*", "--grace", "5s")
	holders := func() (names []string) {
		eventually(t, "the rule is ok", func() bool { return ask[node.Rule](a, "rule", "ls")[0].State == node.RuleOK })
		for _, r := range ask[node.Replica](a, "locate", "cms:run") {
			names = append(names, r.Site)
		}
		check.Equal(t, len(names), 3)
		return names
	}
	lost := holders()[1] // the first is the publisher
	sites[lost].stop(os.Kill)
	check.OK(t, os.RemoveAll(sites[lost].home))
	names := holders()
	check.That(t, !slices.Contains(names, lost), "%s still counts", lost)

	holder := sites[names[1]]
	path := filepath.Join(holder.home, "data/cms/run/f")
	before, file := check.Must(os.Stat(path)).ModTime(), check.Must(os.OpenFile(path, os.O_WRONLY, 0))
	check.Must(file.WriteAt([]byte{^check.Bytes(1, 5<<20)[3<<20]}, 3<<20))
	check.OK(t, errors.Join(file.Close(), os.Chtimes(path, before, before)))
	received := func() (bytes int64) {
		for _, link := range ask[node.Link](holder, "link", "ls") {
			bytes += link.Received
		}
		return bytes
	}
	had := received()
	holder.run("verify", "--deep", "--repair")
	check.Equal(t, received()-had, 1<<20)
	same(t, source, filepath.Dir(path))
}

func TestAHangUpReloadsHooks(t *testing.T) {
	t.Parallel()
	a := &member{t: t, home: t.TempDir()}
	a.run("init", "--name", "a", "--listen", "127.0.0.1:0")
	command, log := ferry(a.home, "serve", "--log-format", "json"), check.Must(os.Create(a.home+"/log"))
	defer log.Close()
	defer check.Must(start(command, log))(syscall.SIGTERM)
	config := append(check.Must(os.ReadFile(a.home+"/ferry.toml")), fmt.Sprintf("[[hook]]\non = 'publication'\ncommand = ['touch', %q]\n", a.home+"/ran")...)
	write(t, a.home+"/ferry.toml", config)
	check.OK(t, command.Process.Signal(syscall.SIGHUP))
	eventually(t, "it has reloaded", func() bool { return bytes.Contains(check.Must(os.ReadFile(log.Name())), []byte(`"msg":"reloaded"`)) })
	a.run("publish", "testdata", "--as", "a:b")
	eventually(t, "the hook has run", func() bool { _, err := os.Stat(a.home + "/ran"); return err == nil })
}
