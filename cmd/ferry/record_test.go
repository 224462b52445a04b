package main

import (
	"bytes"
	"encoding/hex"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node"
)

// This file records a release: it writes the homes and exchanges in testdata/releases that release_test.go checks.

// recordedDataset is the dataset in the recorded homes.
const recordedDataset = "cms:/A#1"

// A message is a wire message, with its fields under their CBOR keys. It does not depend on today's Go types.
type message = map[int]any

// encodeMessages returns messages as they are sent on the wire.
func encodeMessages(messages ...message) []byte {
	var all bytes.Buffer
	for _, m := range messages {
		_ = wire.Send(&all, m) // Send fails only for a message that is too long.
	}
	return all.Bytes()
}

// writeHomes fills dir with homes that contain each kind of thing that a site stores, and returns the commands and
// routes to record. Only site a has an address, so that opening its home later dials nobody.
func writeHomes(t *testing.T, dir string) (questions []exchange) {
	const name = recordedDataset
	source := dir + "/source"
	files := map[string][]byte{
		"small":       []byte("first"),
		"gone":        {1},
		"d/latin\xe9": {2},
		"d/empty":     nil,
		"large":       bytes.Repeat([]byte("ferry"), mib/2),
	}
	for path, data := range files {
		write(t, filepath.Join(source, path), data)
	}
	check.OK(t, os.Mkdir(source+"/hollow", 0o700))
	check.OK(t, os.Chmod(source+"/d/empty", 0o700))

	a := &member{t: t, home: dir + "/a"}
	a.run("init", "--name", "a", "--listen", "127.0.0.1:0", "--tag", "country=CH")
	a.serve()
	for site, home := range map[string]string{"b": dir + "/b", "gone": t.TempDir()} {
		m := &member{t: t, home: home}
		m.run("join", a.run("invite", "--group", "cms"), "--name", site, "--listen", "none")
	}

	a.run("publish", source, "--as", name, "--copy", "--attr", "run=7", "--file-attr", "kind=raw", "-m", "first")
	write(t, source+"/small", []byte("again"))
	check.OK(t, os.Remove(source+"/gone"))
	write(t, dir+"/invite", []byte(a.run("invite")))
	a.run("publish", source, "--as", name, "--copy")
	a.run("withdraw", name, "gone")
	a.run("readers", name, "--set", "cms")
	a.run("close", name)
	a.run("register", source+"/small", "--as", "cms:later")
	a.run("grant", "b", "--group", "atlas")
	a.run("revoke", "gone")
	a.run("settings", "--quota", "1TB", "--quota", "cms=1GB", "--keep-jobs", "3650d", "--scrub-every", "never")
	a.run("link", "set", "b", "--limit", "1Gbit/s", "--share", "cms=3")
	a.run("subscribe", "atlas:*", "--where", "run>5", "--priority", "2")
	a.run("rule", "add", "cms:*", "--copies", "1", "--on", "a")
	a.run("replicate", name, "--wait")
	eventually(t, "the rule holds", func() bool { return ask[node.Rule](a, "rule", "ls")[0].State == node.RuleOK })

	a.run("backup", dir+"/backup.zip")
	log := ask[node.Publication](a, "log", name)
	firstVersion := string(log[len(log)-1].Version)
	a.stop(syscall.SIGTERM)

	commands := []string{
		"status", "sites", "ls", "files " + name, "log " + name, "diff " + name + " " + firstVersion,
		"locate " + name, "readers " + name, "registered", "aside ls",
		"settings", "link ls", "rule ls", "job ls", "verify --deep",
	}
	for _, command := range commands {
		questions = append(questions, exchange{Command: strings.Fields(command)})
	}
	routes := []string{
		"datasets?limit=1", "folder?dataset=cms:/A%231&path=d", "entry?dataset=cms:/A%231&path=large",
		"scopes", "files?dataset=cms:none",
	}
	for _, route := range routes {
		questions = append(questions, exchange{Route: "/v1/" + route})
	}
	return questions
}

// wireQuestion returns an exchange that sends some messages with a protocol, and has no answer yet.
func wireQuestion(protocol string, messages ...message) exchange {
	return exchange{Protocol: protocol, Request: encodeMessages(messages...)}
}

// hexField returns the bytes under the key 1 in a message that [upgradedSite.ask] has decoded.
func hexField(decoded any) []byte {
	return check.Must(hex.DecodeString(decoded.(map[string]any)["1"].(string)))
}

// wireQuestions returns a request for each wire protocol. The requests that name a file name the file "small".
func (h *upgradedSite) wireQuestions() (questions []exchange) {
	const name = recordedDataset
	offers := h.ask(wireQuestion("/ferry/offers/1", message{1: name, 5: true}))
	for _, offer := range offers.(map[string]any)["1"].([]any) {
		pageID := hexField(offer)
		blobs := wireQuestion("/ferry/blobs/1", message{1: name, 2: [][]byte{pageID}})
		page := check.Must(manifest.Decode(hexField(h.ask(blobs))))

		for item := range page.Within(ranges.Of(ranges.New(0, 100))) {
			if item.Hash != chunk.Sum([]byte("again")) {
				continue
			}
			parts := []message{{1: pageID, 2: ranges.Of(item.Chunks)}}
			span := message{1: name, 2: pageID, 3: item.Chunks, 4: message{1: 1}}
			questions = append(questions,
				blobs,
				wireQuestion("/ferry/offers/1", message{1: name, 2: [][]byte{pageID}, 4: message{1: 1}}),
				wireQuestion("/ferry/lease/1", message{1: name, 2: 1, 3: parts}),
				wireQuestion("lane", message{1: 2, 3: 0}, span))
		}
	}

	requests := map[string]message{
		"reconcile": {1: []message{{1: catalogdb.Topic(name).Interval(), 3: [16]byte{}}}},
		"holding":   {1: name},
		"tender":    {1: name, 4: message{1: 1}},
		"advert":    {1: name},
		"custody":   {1: []string{name}},
		"ping":      {},
		"jobs":      {1: []byte(`{"action":"list"}`)},
	}
	for protocol, request := range requests {
		questions = append(questions, wireQuestion("/ferry/"+protocol+"/1", request))
	}
	return questions
}

// recordRelease writes this release's homes and exchanges into a folder. It asks each question of two separate copies
// of the homes, a second apart, and records only the parts of the two answers that are equal.
func recordRelease(t *testing.T, release string) {
	dir := t.TempDir()
	questions := writeHomes(t, dir)
	check.OK(t, os.MkdirAll(release, 0o777))
	check.Tool(t, "tar", "-czf", release+"/homes.tar.gz", "--format=posix", "--owner=0", "--group=0", "-C", dir, ".")
	questions = append(questions, openRelease(t, release).wireQuestions()...)

	first := openRelease(t, release)
	for i := range questions {
		questions[i].Answer = first.ask(questions[i])
	}

	time.Sleep(time.Second)
	var lines bytes.Buffer
	second := openRelease(t, release)
	for _, e := range questions {
		e.Answer = intersect(e.Answer, second.ask(e))
		check.OK(t, writeJSON(&lines, e))
	}
	check.OK(t, os.WriteFile(release+"/exchanges.jsonl", lines.Bytes(), 0o666))
}
