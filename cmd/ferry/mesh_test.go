package main

import (
	"bytes"
	"context"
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

// relayThroughSubscriber publishes a folder at site a, and lets site b subscribe to it. Site a then stops, and c, whom
// b invites, downloads the dataset. The function checks both copies, and returns c's folder and the dataset's files.
func relayThroughSubscriber(t *testing.T, source string) (copied string, files []node.File) {
	const name = "a:/x/y#1"
	a := founder(t)
	b := a.admit("b", "admin").serve()
	b.run("subscribe", "a:*")
	a.run("publish", source, "--as", name)
	eventually(t, "b has the dataset", func() bool {
		completeAtB := func(r node.Replica) bool { return r.Site == "b" && r.Complete }
		return slices.ContainsFunc(ask[node.Replica](a, "locate", name), completeAtB)
	})
	check.Equal(t, a.stop(syscall.SIGINT), 0)

	c := b.admit("c", "guest")
	copied = t.TempDir()
	c.run("get", name, copied)
	same(t, source, copied)
	same(t, source, filepath.Join(b.home, "data/a/%2Fx%2Fy#1"))

	files = ask[node.File](c, "files", name)
	for _, file := range files {
		originalPath := filepath.Join(source, string(file.Path))
		data := check.Must(os.ReadFile(originalPath))
		check.Equal(t, file.BLAKE3, fmt.Sprintf("%x", blake3.Sum256(data)))
		check.Equal(t, file.Adler32, fmt.Sprintf("%08x", adler32.Checksum(data)))

		original := check.Must(os.Stat(originalPath))
		fetched := check.Must(os.Stat(filepath.Join(copied, string(file.Path))))
		check.That(t, original.ModTime().Equal(fetched.ModTime()), "the time of %q differs", file.Path)
		check.That(t, original.Mode()&0o100 == fetched.Mode()&0o100, "the mode of %q differs", file.Path)
	}
	return copied, files
}

func TestOddFilesOutliveTheirPublisher(t *testing.T) {
	t.Parallel()
	source := t.TempDir()
	names := []string{
		"empty", "a&b <c>#?%20+.root", "\u00f6", "o\u0308", "Test/a", "test/a", "latin\xe9", "new\nline", "-rf",
		strings.Repeat("deep/", 200) + "x",
	}
	for i, name := range names {
		write(t, filepath.Join(source, name), check.Bytes(1, i*mib/2))
	}
	write(t, source+"/nul", make([]byte, 4))
	check.OK(t, os.MkdirAll(source+"/hollow/folder", 0o700))
	check.OK(t, os.Chmod(source+"/-rf", 0o700))

	_, files := relayThroughSubscriber(t, source)
	sums := map[node.Path]string{}
	for _, file := range files {
		sums[file.Path] = file.Adler32
	}
	check.Equal(t, len(sums), len(names)+1)
	check.Equal(t, sums["nul"], "00040001")
	check.Equal(t, sums["empty"], "00000001")
}

func TestPhysicsFilesAgreeWithOtherTools(t *testing.T) {
	t.Parallel()
	copied, files := relayThroughSubscriber(t, check.PublicData(t, "physics"))
	check.Equal(t, len(files), 9)
	const zlib = `import sys, zlib; print("%08x" % zlib.adler32(open(sys.argv[1], "rb").read()))`
	for _, file := range files {
		path := filepath.Join(copied, string(file.Path))
		b3sum := exec.CommandContext(t.Context(), "b3sum", "--no-names", path)
		check.Equal(t, string(check.Must(b3sum.Output())), file.BLAKE3+"\n")
		python := exec.CommandContext(t.Context(), "python3", "-c", zlib, path)
		check.Equal(t, string(check.Must(python.Output())), file.Adler32+"\n")
	}
}

// A tap is a TCP proxy in front of a site. It records the bytes that the site sends, and can stop passing them on.
type tap struct {
	mu   sync.Mutex
	seen []byte
	// budget is how many more bytes from the site may pass.
	budget int
}

// newTappedFounder returns a serving founder that other members reach only through a tap.
func newTappedFounder(t *testing.T, budget int) (*member, *tap) {
	listener := check.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	site := founder(t, "--announce", listener.Addr().String())

	config := string(check.Must(os.ReadFile(site.home + "/ferry.toml")))
	_, rest, _ := strings.Cut(config, "listen = '")
	address, _, _ := strings.Cut(rest, "'")

	p := &tap{budget: budget}
	go p.forward(t.Context(), listener, address)
	return site, p
}

// forward joins each connection that the listener accepts to the site's address, until the listener is closed.
func (p *tap) forward(ctx context.Context, listener net.Listener, address string) {
	for {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		site, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if err != nil {
			continue
		}

		go func() {
			_, _ = io.Copy(site, client)
			_ = site.Close()
			_ = client.Close()
		}()
		go func() { _, _ = io.Copy(tapWriter{p, client}, site) }()
	}
}

// A tapWriter passes the site's bytes on to one client, within the tap's budget.
type tapWriter struct {
	*tap
	to io.Writer
}

func (w tapWriter) Write(data []byte) (int, error) {
	w.mu.Lock()
	w.budget -= len(data)
	if w.budget < 0 {
		w.mu.Unlock()
		return 0, io.ErrShortWrite // The connection stays open, so the client sees it stall.
	}
	w.seen = append(w.seen, data...)
	w.mu.Unlock()
	return w.to.Write(data)
}

// reset lifts the tap's budget, and returns the bytes that have passed since the last reset.
func (p *tap) reset() (seen []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	seen = p.seen
	p.seen = nil
	p.budget = math.MaxInt
	return seen
}

// intactChunks finds the single unfinished file in a folder, and returns the indexes of its chunks that match want.
func intactChunks(folder string, want []byte) (path string, chunks []int) {
	paths, _ := filepath.Glob(folder + "/.ferry-partial-*/????????????????????????????????")
	if len(paths) != 1 {
		return "", nil
	}

	got, _ := os.ReadFile(paths[0])
	for i := range len(got) / mib {
		if bytes.Equal(got[i*mib:(i+1)*mib], want[i*mib:(i+1)*mib]) {
			chunks = append(chunks, i)
		}
	}
	return paths[0], chunks
}

func TestAfterKillOnlyMissingAndDamagedChunksAreFetched(t *testing.T) {
	t.Parallel()
	source := t.TempDir()
	data := check.Bytes(1, 32*mib)
	write(t, source+"/big", data)

	for _, daemon := range []bool{false, true} {
		site, tap := newTappedFounder(t, 12*mib)
		site.run("publish", source, "--as", "a:big")
		puller := site.admit("b", "site")

		// Start a download, which stalls at the tap, and kill it.
		dest := t.TempDir()
		var kill func()
		var job node.Job
		if daemon {
			job = ask[node.Job](puller.serve(), "replicate", "a:big")[0]
			dest = puller.home + "/data/a/big"
			kill = func() { puller.stop(os.Kill) }
		} else {
			get := ferry(puller.home, "get", "a:big", dest)
			check.OK(t, get.Start())
			kill = func() {
				_ = get.Process.Kill()
				_ = get.Wait()
			}
		}
		eventually(t, "some chunks have come", func() bool {
			_, chunks := intactChunks(dest, data)
			return len(chunks) >= 6
		})
		check.Equal(t, ask[node.Status](puller, "status")[0].Online, daemon) // A second command shares the node.
		kill()
		_, err := os.Stat(dest + "/big")
		check.That(t, errors.Is(err, os.ErrNotExist), "an unfinished file has its final name")

		// Damage one of the chunks that have arrived, and resume.
		path, chunks := intactChunks(dest, data)
		partial := check.Must(os.ReadFile(path))
		partial[chunks[1]*mib+5] ^= 1
		write(t, path, partial)
		tap.reset()

		want := int64(32-len(chunks)+1) * mib
		if daemon {
			check.Equal(t, ask[node.Job](puller.serve(), "job", "watch", string(job.ID))[0].FetchedBytes, want)
		} else {
			check.Equal(t, ask[node.GetResult](puller, "get", "a:big", dest)[0].FetchedBytes, want)
		}
		same(t, source, dest)
	}
}

func TestBytesCrossInTheClearOnlyWhenBothEndsSaySo(t *testing.T) {
	t.Parallel()
	source := t.TempDir()
	marker := []byte("unblinded result")
	write(t, source+"/small", marker)
	write(t, source+"/large", bytes.Repeat(marker, mib/8))
	site, tap := newTappedFounder(t, math.MaxInt)
	site.run("publish", source, "--as", "a:x")
	puller := site.admit("b", "site").serve()

	steps := []struct {
		at          *member
		other, flag string
		wantClear   bool
	}{
		{puller, "a", "--lanes=3", false},
		{puller, "a", "--clear", false},
		{site, "b", "--clear", true},
		{site, "b", "--clear=false", false},
	}
	for _, step := range steps {
		step.at.run("link", "set", step.other, step.flag)
		tap.reset()
		dest := t.TempDir()
		puller.run("get", "a:x", dest)
		same(t, source, dest)

		inClear := bytes.Contains(tap.reset(), marker)
		check.That(t, inClear == step.wantClear, "after link set %s %s, clear is %t", step.other, step.flag, inClear)
	}
}

func TestKeysAndTheSocketAreTheOwnersAlone(t *testing.T) {
	t.Parallel()
	m := &member{t: t, home: filepath.Join(t.TempDir(), strings.Repeat("long", 40))}
	m.run("init", "--name", "a", "--listen", "127.0.0.1:0")
	check.That(t, ask[node.Status](m.serve(), "status")[0].Online, "a long home has no socket")
	for _, name := range []string{".", "key.pem", "db", "run", "run/ferry.sock"} {
		mode := check.Must(os.Stat(filepath.Join(m.home, name))).Mode()
		check.That(t, mode.Perm()&0o077 == 0, "other users have rights to %s", name)
	}
}

func TestDescribeProgress(t *testing.T) {
	p := node.Progress{Bytes: 1e9, TotalBytes: 4e9, Rate: 50e6, Sources: []string{"cern", "ral"}}
	check.Equal(t, describeProgress(p), "1.00 GB/4.00 GB  50.0 MB/s  1m1s left  from cern,ral")
}

func TestARuleKeepsThreeOfFiveSites(t *testing.T) {
	a := founder(t)
	sites := map[string]*member{"a": a}
	source := t.TempDir()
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

	// When a holder is lost, another site takes over.
	lost := holders()[1] // The first holder is the publisher.
	sites[lost].stop(os.Kill)
	check.OK(t, os.RemoveAll(sites[lost].home))
	names := holders()
	check.That(t, !slices.Contains(names, lost), "%s still counts", lost)

	// When one byte of a copy rots, the repair fetches only the chunk with that byte.
	holder := sites[names[1]]
	path := filepath.Join(holder.home, "data/cms/run/f")
	modified := check.Must(os.Stat(path)).ModTime()
	file := check.Must(os.OpenFile(path, os.O_WRONLY, 0))
	check.Must(file.WriteAt([]byte{^check.Bytes(1, 5<<20)[3<<20]}, 3<<20))
	check.OK(t, file.Close())
	check.OK(t, os.Chtimes(path, modified, modified))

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
	log := check.Must(os.Create(a.home + "/log"))
	defer log.Close()
	command := ferry(a.home, "serve", "--log-format", "json")
	stop := check.Must(start(command, log))
	defer stop(syscall.SIGTERM)

	config := check.Must(os.ReadFile(a.home + "/ferry.toml"))
	config = fmt.Appendf(config, "[[hook]]\non = 'publication'\ncommand = ['touch', %q]\n", a.home+"/ran")
	write(t, a.home+"/ferry.toml", config)
	check.OK(t, command.Process.Signal(syscall.SIGHUP))
	eventually(t, "the node has reloaded", func() bool {
		return bytes.Contains(check.Must(os.ReadFile(log.Name())), []byte(`"msg":"reloaded"`))
	})

	a.run("publish", "testdata", "--as", "a:b")
	eventually(t, "the hook has run", func() bool {
		_, err := os.Stat(a.home + "/ran")
		return err == nil
	})
}
