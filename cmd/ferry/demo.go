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
	// dir is a temporary folder for the sites' homes and all other files. It is removed at the end.
	dir string
	// source is the folder that cern publishes.
	source string
	sites  map[string]*node.Node
}

const demoHelp = `Watch four sites on this machine replicate a folder

The demo publishes DIR or, if you give no DIR, some files that it generates. It uses only the loopback
network and a temporary folder, and it changes nothing in DIR.`

func (a *app) demoCommand() *cobra.Command {
	return command("demo [DIR]", demoHelp, func(ctx context.Context, args []string) error {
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

// say prints a line of the demo's commentary, unless the output is JSON.
func (d *demo) say(format string, args ...any) {
	if !d.json {
		fmt.Fprintf(d.stdout, format+"\n", args...)
	}
}

// run carries out the demo's steps. source is the user's folder, or is empty.
func (d *demo) run(ctx context.Context, source string) error {
	if err := d.prepareSource(source); err != nil {
		return err
	}

	d.say("1. cern founds a mesh, and invites fnal and ral.")
	if err := d.start(ctx, "cern", ""); err != nil {
		return err
	}
	for _, name := range []string{"fnal", "ral"} {
		if err := d.start(ctx, name, "cern"); err != nil {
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

// prepareSource sets d.source to the user's folder or, if source is empty, to a folder of generated files.
func (d *demo) prepareSource(source string) error {
	if source == "" {
		d.source = filepath.Join(d.dir, "generated")
		return generateDemoFiles(d.source)
	}

	info, err := os.Stat(source)
	if err != nil {
		return err
	}
	if !info.IsDir() {
		return errors.New("it is not a folder")
	}
	d.source, err = filepath.Abs(source)
	return err
}

// generateDemoFiles fills a folder with a few large files and many small files.
func generateDemoFiles(dir string) error {
	const largeFiles, smallFiles = 4, 200
	for i := range largeFiles + smallFiles {
		name := fmt.Sprintf("logs/job%03d.log", i)
		size := 4096
		if i < largeFiles {
			name = fmt.Sprintf("raw/events%d.root", i)
			size = 16 << 20
		}
		data := make([]byte, size)
		_, _ = rand.Read(data) // crypto/rand never fails.

		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
			return err
		}
		if err := os.WriteFile(path, data, 0o666); err != nil {
			return err
		}
	}
	return nil
}

// start makes a new site a member, and starts its node. The site founds the mesh if inviter is empty.
func (d *demo) start(ctx context.Context, name, inviter string) error {
	options := node.Options{Home: filepath.Join(d.dir, name), Logger: d.warningLogger()}
	if err := d.enrol(ctx, options, name, inviter); err != nil {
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

// enrol creates a site's home, by founding the mesh or by joining it with an invite from another site.
func (d *demo) enrol(ctx context.Context, options node.Options, name, inviter string) error {
	setup := node.Setup{Name: name, Listen: "127.0.0.1:0"}
	if inviter == "" {
		_, err := node.Init(options, setup)
		return err
	}

	invite, err := d.sites[inviter].Invite(ctx, node.InviteOptions{Role: node.RoleAdmin})
	if err != nil {
		return err
	}
	_, err = node.Join(ctx, options, invite.Token, setup)
	return err
}

// replicate is steps 2 and 3: cern publishes the files, and two subscribers fetch them.
func (d *demo) replicate(ctx context.Context) error {
	d.say("2. fnal and ral subscribe to demo:*, and cern publishes %s.", text.Show(d.source))
	subscribers := []string{"fnal", "ral"}
	for _, name := range subscribers {
		if err := d.sites[name].Subscribe(ctx, node.Subscription{Pattern: "demo:*"}); err != nil {
			return err
		}
	}

	published, err := d.sites["cern"].Publish(ctx, node.PublishOptions{
		Dataset: demoDataset,
		Paths:   []node.Path{node.Path(d.source)},
		Exclude: []string{filepath.Base(d.dir)}, // The user's folder may contain the demo's temporary folder.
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

// pull is steps 5 and 6: desy downloads the dataset from the subscribers, and its copy is compared with the original.
func (d *demo) pull(ctx context.Context) error {
	d.say("5. desy finds the remaining replicas, and pulls from them.")
	desy := d.sites["desy"]
	dest := filepath.Join(d.dir, "copy")
	bars := d.newBars()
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
		if err != nil {
			return err
		}
		path := string(file.Path)
		if err := compareFiles(filepath.Join(d.source, path), filepath.Join(dest, path)); err != nil {
			return err
		}
	}
	return result(d.app, got, "6. desy's copy is identical to the original: "+amount(got.Files, got.Bytes)+".")
}

// compareFiles fails if two files differ. It uses SHA-256, so that the check does not rely on ferry's own hashing.
func compareFiles(original, copied string) error {
	want, err := sha256File(original)
	if err != nil {
		return err
	}
	got, err := sha256File(copied)
	if err != nil {
		return err
	}

	if !bytes.Equal(want, got) {
		return fmt.Errorf("the copy of %s differs from the original", original)
	}
	return nil
}

func sha256File(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()

	hash := sha256.New()
	_, err = io.Copy(hash, file)
	return hash.Sum(nil), err
}
