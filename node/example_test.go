package node_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/ferrymesh/ferry/node"
)

// must returns a value, or panics on an error. It keeps the examples short.
func must[T any](value T, err error) T {
	mustSucceed(err)
	return value
}

// mustSucceed panics on an error.
func mustSucceed(err error) {
	if err != nil {
		panic(err)
	}
}

// A site founds a mesh and publishes a folder. A laptop joins the mesh, and downloads the folder without opening a
// port.
func Example() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "ferry-example-"))
	defer os.RemoveAll(dir)
	source := filepath.Join(dir, "source")
	copied := filepath.Join(dir, "copy")
	mustSucceed(os.Mkdir(source, 0o700))
	mustSucceed(os.WriteFile(filepath.Join(source, "events.txt"), []byte("two muons\n"), 0o600))

	siteOptions := node.Options{Home: filepath.Join(dir, "site")}
	must(node.Init(siteOptions, node.Setup{Name: "cern", Listen: "127.0.0.1:0"}))
	site := must(node.Open(siteOptions))
	defer site.Close()
	must(site.Publish(ctx, node.PublishOptions{Dataset: "cern:run1", Paths: []node.Path{node.Path(source)}}))
	invite := must(site.Invite(ctx, node.InviteOptions{Role: node.RoleGuest}))

	laptopOptions := node.Options{Home: filepath.Join(dir, "laptop"), Transient: true}
	must(node.Join(ctx, laptopOptions, invite.Token, node.Setup{Name: "laptop"}))
	laptop := must(node.Open(laptopOptions))
	defer laptop.Close()
	got := must(laptop.Get(ctx, node.GetOptions{Dataset: "cern:run1", Dest: node.Path(copied)}))

	fmt.Printf("%d file: %s", got.Files, must(os.ReadFile(filepath.Join(copied, "events.txt"))))
	// Output: 1 file: two muons
}

// A site joins a mesh, and subscribes to every file with the ending .root that is published in the scope cms.
func ExampleNode_Subscribe() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "ferry-example-"))
	defer os.RemoveAll(dir)
	source := filepath.Join(dir, "muons.root")
	mustSucceed(os.WriteFile(source, []byte("two muons\n"), 0o600))

	cernOptions := node.Options{Home: filepath.Join(dir, "cern")}
	must(node.Init(cernOptions, node.Setup{Name: "cern", Listen: "127.0.0.1:0"}))
	cern := must(node.Open(cernOptions))
	defer cern.Close()
	invite := must(cern.Invite(ctx, node.InviteOptions{Groups: []string{"cms"}}))

	fnalOptions := node.Options{Home: filepath.Join(dir, "fnal")}
	must(node.Join(ctx, fnalOptions, invite.Token, node.Setup{Name: "fnal", Listen: "127.0.0.1:0"}))
	fnal := must(node.Open(fnalOptions))
	defer fnal.Close()

	mustSucceed(fnal.Subscribe(ctx, node.Subscription{Pattern: "cms:*", Include: []string{"*.root"}}))
	must(cern.Publish(ctx, node.PublishOptions{Dataset: "cms:run1", Paths: []node.Path{node.Path(source)}}))
	mustSucceed(fnal.WaitSubscribed(ctx, "cms:*", nil))

	for _, replica := range must(cern.Locate(ctx, node.LocateOptions{Dataset: "cms:run1"})) {
		fmt.Println(replica.Site, replica.Complete)
	}
	// Unordered output:
	// cern true
	// fnal true
}
