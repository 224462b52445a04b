package main

import (
	"bytes"
	"encoding/hex"
	"errors"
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

type message = map[int]any

func encodeMessages(messages ...message) []byte {
	var all bytes.Buffer
	for _, m := range messages {
		_ = wire.Send(&all, m) // each is short
	}
	return all.Bytes()
}

// writeHomes uses something of each kind that a site stores. No other member has an address, so that none is dialled.
func writeHomes(t *testing.T, dir string) (questions []exchange) {
	const name = "cms:/A#1"
	a, b, source := &member{t: t, home: dir + "/a"}, &member{t: t, home: dir + "/b"}, dir+"/source"
	for path, data := range map[string][]byte{"small": []byte("first"), "gone": {1}, "d/latin\xe9": {2}, "d/empty": nil, "large": bytes.Repeat([]byte("ferry"), mib/2)} {
		write(t, filepath.Join(source, path), data)
	}
	check.OK(t, errors.Join(os.Mkdir(source+"/hollow", 0o700), os.Chmod(source+"/d/empty", 0o700)))
	a.run("init", "--name", "a", "--listen", "127.0.0.1:0", "--tag", "country=CH")
	a.serve()
	for name, m := range map[string]*member{"b": b, "gone": {t: t, home: t.TempDir()}} {
		m.run("join", a.run("invite", "--group", "cms"), "--name", name, "--listen", "none")
	}
	a.run("publish", source, "--as", name, "--copy", "--attr", "run=7", "--file-attr", "kind=raw", "-m", "first")
	write(t, source+"/small", []byte("again"))
	check.OK(t, os.Remove(source+"/gone"))
	write(t, dir+"/invite", []byte(a.run("invite")))
	for _, args := range [][]string{
		{"publish", source, "--as", name, "--copy"}, {"withdraw", name, "gone"}, {"readers", name, "--set", "cms"}, {"close", name},
		{"register", source + "/small", "--as", "cms:later"}, {"grant", "b", "--group", "atlas"}, {"revoke", "gone"},
		{"settings", "--quota", "1TB", "--quota", "cms=1GB", "--keep-jobs", "3650d", "--scrub-every", "never"}, {"link", "set", "b", "--limit", "1Gbit/s", "--share", "cms=3"},
		{"subscribe", "atlas:*", "--where", "run>5", "--priority", "2"}, {"rule", "add", "cms:*", "--copies", "1", "--on", "a"}, {"replicate", name, "--wait"},
	} {
		a.run(args...)
	}
	eventually(t, "the rule holds", func() bool { return ask[node.Rule](a, "rule", "ls")[0].State == node.RuleOK })
	a.run("backup", dir+"/backup.zip")
	log := ask[node.Publication](a, "log", name)
	a.stop(syscall.SIGTERM)

	for _, command := range []string{
		"status", "sites", "ls", "files " + name, "log " + name, "diff " + name + " " + string(log[len(log)-1].Version), "locate " + name, "readers " + name, "registered", "aside ls",
		"settings", "link ls", "rule ls", "job ls", "verify --deep",
	} {
		questions = append(questions, exchange{Command: strings.Fields(command)})
	}
	for _, route := range []string{"datasets?limit=1", "folder?dataset=cms:/A%231&path=d", "entry?dataset=cms:/A%231&path=large", "scopes", "files?dataset=cms:none"} {
		questions = append(questions, exchange{Route: "/v1/" + route})
	}
	return questions
}

// wireQuestions asks for the first file of five bytes in each way that there is.
func (h *upgradedSite) wireQuestions() (questions []exchange) {
	const name = "cms:/A#1"
	offers := exchange{Protocol: "/ferry/offers/1", Request: encodeMessages(message{1: name, 5: true})}
	for _, offer := range h.ask(offers).(map[string]any)["1"].([]any) {
		id := check.Must(hex.DecodeString(offer.(map[string]any)["1"].(string)))
		blobs := exchange{Protocol: "/ferry/blobs/1", Request: encodeMessages(message{1: name, 2: [][]byte{id}})}
		page := check.Must(manifest.Decode(check.Must(hex.DecodeString(h.ask(blobs).(map[string]any)["1"].(string)))))
		for item := range page.Within(ranges.Of(ranges.New(0, 100))) {
			if parts := []message{{1: id, 2: ranges.Of(item.Chunks)}}; item.Hash == chunk.Sum([]byte("again")) {
				questions = append(questions, blobs,
					exchange{Protocol: offers.Protocol, Request: encodeMessages(message{1: name, 2: [][]byte{id}, 4: message{1: 1}})},
					exchange{Protocol: "/ferry/lease/1", Request: encodeMessages(message{1: name, 2: 1, 3: parts})},
					exchange{Protocol: "lane", Request: encodeMessages(message{1: 2, 3: 0}, message{1: name, 2: id, 3: item.Chunks, 4: message{1: 1}})})
			}
		}
	}
	for proto, request := range map[string]message{
		"reconcile": {1: []message{{1: catalogdb.Topic(name).Interval(), 3: [16]byte{}}}}, "holding": {1: name}, "tender": {1: name, 4: message{1: 1}}, "advert": {1: name},
		"custody": {1: []string{name}}, "ping": {}, "jobs": {1: []byte(`{"action":"list"}`)},
	} {
		questions = append(questions, exchange{Protocol: "/ferry/" + proto + "/1", Request: encodeMessages(request)})
	}
	return questions
}

// recordRelease keeps of each answer what is the same in two runs.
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
