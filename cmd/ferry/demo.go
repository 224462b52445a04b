package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

const demoDataset catalog.Name = "demo:run2026"

// A demo is four sites in this process, each with its own key, database and port.
type demo struct {
	*app
	dir    string // holds everything, and is removed afterwards
	source string
	sites  map[string]*node.Node
}

func (a *app) demoCommand() *cobra.Command {
	return command("demo [DIR]", "Watch four sites on this machine replicate DIR, or some generated files\n\n"+
		"It uses only loopback and a temporary folder, and changes nothing in DIR.", func(ctx context.Context, args []string) error {
		dir, err := os.MkdirTemp("", "ferry-demo-")
		if err != nil {
			return err
		}
		d := &demo{app: a, dir: dir, sites: map[string]*node.Node{}}
		err = d.run(ctx, optionalArg(args, 0))
		for _, site := range d.sites {
			err = errors.Join(err, site.Close())
		}
		return errors.Join(err, os.RemoveAll(dir))
	})
}

func (d *demo) say(format string, args ...any) {
	if !d.json {
		fmt.Fprintf(d.stdout, format+"\n", args...)
	}
}

func (d *demo) run(ctx context.Context, source string) error {
	if err := d.prepare(source); err != nil {
		return err
	}
	d.say("1. cern founds a mesh, and invites fnal and ral.")
	for _, step := range [][2]string{{"cern", ""}, {"fnal", "cern"}, {"ral", "cern"}} {
		if err := d.start(ctx, step[0], step[1]); err != nil {
			return err
		}
	}
	if err := d.replicate(ctx); err != nil {
		return err
	}
	d.say("4. cern, the founder and publisher, stops. fnal invites desy.")
	if err := d.sites["cern"].Close(); err != nil {
		return err
	}
	if err := d.start(ctx, "desy", "fnal"); err != nil {
		return err
	}
	return d.pull(ctx)
}

func (d *demo) prepare(source string) (err error) {
	if source != "" {
		if info, err := os.Stat(source); err != nil {
			return err
		} else if !info.IsDir() {
			return errors.New("it is not a folder")
		}
		d.source, err = filepath.Abs(source)
		return err
	}
	d.source = filepath.Join(d.dir, "generated")
	for i := 0; i < 204 && err == nil; i++ {
		name, size := fmt.Sprintf("logs/job%03d.log", i), 4096
		if i < 4 {
			name, size = fmt.Sprintf("raw/events%d.root", i), 16<<20
		}
		data, path := make([]byte, size), filepath.Join(d.source, name)
		_, _ = rand.Read(data) // never fails
		err = errors.Join(os.MkdirAll(filepath.Dir(path), 0o777), os.WriteFile(path, data, 0o666))
	}
	return err
}

// start founds the mesh, or joins it through another site.
func (d *demo) start(ctx context.Context, name, inviter string) (err error) {
	options := node.Options{Home: filepath.Join(d.dir, name), Logger: d.warningLogger()}
	setup := node.Setup{Name: name, Listen: "127.0.0.1:0"}
	if inviter == "" {
		_, err = node.Init(options, setup)
	} else {
		var invite node.Invite
		if invite, err = d.sites[inviter].Invite(ctx, node.InviteOptions{Role: node.RoleAdmin}); err == nil {
			_, err = node.Join(ctx, options, invite.Token, setup)
		}
	}
	if err != nil {
		return err
	}
	site, err := node.Open(options)
	if err != nil {
		return err
	}
	d.sites[name] = site
	d.say("   %-4s serves at %s", name, site.Status().Addresses[0])
	return nil
}

func (d *demo) replicate(ctx context.Context) error {
	d.say("2. fnal and ral subscribe to demo:*, and cern publishes %s.", text.Show(d.source))
	subscribers := []string{"fnal", "ral"}
	for _, name := range subscribers {
		if err := d.sites[name].Subscribe(ctx, node.Subscription{Pattern: "demo:*"}); err != nil {
			return err
		}
	}
	published, err := d.sites["cern"].Publish(ctx, node.PublishOptions{
		Dataset: demoDataset, Paths: []node.Path{node.Path(d.source)}, Exclude: []string{filepath.Base(d.dir)},
	})
	if err != nil {
		return err
	}
	d.printProblems("skipped", published.Problems, published.Skipped+published.Failed)
	d.say("   %s has %s", demoDataset, amount(published.Files, published.Bytes))
	d.say("3. The publication gossips, and the subscribers fetch it.")
	bars := d.newBars()
	for _, name := range subscribers {
		err = errors.Join(err, d.sites[name].WaitSubscribed(ctx, "demo:*", bars.show))
	}
	bars.close()
	if err != nil {
		return err
	}
	replicas, err := d.sites["ral"].Locate(ctx, node.LocateOptions{Dataset: demoDataset})
	for _, r := range replicas {
		d.say("   %-4s holds %s", r.Site, amount(r.Files, r.Bytes))
	}
	return err
}

func (d *demo) pull(ctx context.Context) error {
	d.say("5. desy finds the remaining replicas, and pulls from them.")
	desy, dest, bars := d.sites["desy"], filepath.Join(d.dir, "copy"), d.newBars()
	got, err := desy.Get(ctx, node.GetOptions{Dataset: demoDataset, Dest: node.Path(dest), Progress: bars.show})
	bars.close()
	if err != nil {
		return err
	}
	d.printProblems("not fetched:", got.Problems, got.Failed)
	if len(got.Problems) > 0 {
		return incompleteCopy(got.Failed, false)
	}
	var shares []string
	for _, link := range desy.Links() {
		if link.Received > 0 {
			shares = append(shares, units.Size(link.Received)+" from "+link.Site)
		}
	}
	d.say("   %s", strings.Join(shares, ", "))
	for file, err := range desy.Files(ctx, node.FilesOptions{Dataset: demoDataset}) {
		if err == nil {
			err = compareFiles(filepath.Join(d.source, string(file.Path)), filepath.Join(dest, string(file.Path)))
		}
		if err != nil {
			return err
		}
	}
	return result(d.app, got, fmt.Sprintf("6. desy's copy is identical to the original: %s.", amount(got.Files, got.Bytes)))
}

// compareFiles uses none of ferry's own hashing.
func compareFiles(original, copied string) error {
	var sums [2][]byte
	for i, path := range []string{original, copied} {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		hash := sha256.New()
		_, err = io.Copy(hash, file)
		if err = errors.Join(err, file.Close()); err != nil {
			return err
		}
		sums[i] = hash.Sum(nil)
	}
	if !bytes.Equal(sums[0], sums[1]) {
		return fmt.Errorf("the copy of %s differs from it", original)
	}
	return nil
}
