package node

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/wake"
)

var screenshots = flag.String("screenshots", "", "a folder in which to save screenshots of the dashboard")

// A tab is a tab of a headless browser.
type tab struct {
	t   testing.TB
	ctx context.Context
}

// openBrowser starts Chromium, or skips the test if it is not installed. The browser can resolve no host name.
func openBrowser(t testing.TB) tab {
	path, err := exec.LookPath("chromium")
	if err != nil {
		t.Skip(err)
	}

	flags := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(path),
		chromedp.DisableGPU,
		chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("disable-quic", true),
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.WSURLReadTimeout(2*time.Minute),
	)
	ctx, stop := chromedp.NewExecAllocator(context.Background(), flags...)
	t.Cleanup(stop)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(closeTab)

	check.OK(t, chromedp.Do(ctx, chromedp.EmulateViewport(1280, 800)))
	return tab{t, ctx}
}

func (b tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	check.OK(b.t, chromedp.Do(b.ctx, steps...))
}

// eval evaluates a JavaScript expression in the page, and returns its value as a string.
func (b tab) eval(script string) string {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+script+")"))
	check.OK(b.t, err)
	return value
}

// waitForText waits until an element is visible and contains some text.
func (b tab) waitForText(selector, text string) {
	b.t.Helper()
	script := fmt.Sprintf("(e => e?.checkVisibility() && e.textContent)(document.querySelector(%q))", selector)
	start := time.Now()
	for {
		shown := b.eval(script)
		if strings.Contains(shown, text) {
			return
		}
		check.That(b.t, time.Since(start) < time.Minute, "%s shows %q, want %q", selector, shown, text)
		time.Sleep(10 * time.Millisecond)
	}
}

// checkLayout checks that the page fits a window of the given width, in a light or dark colour scheme. With the flag
// -screenshots, it also saves a picture under the given name.
func (b tab) checkLayout(name, scheme string, width int64) {
	b.do(chromedp.EmulateViewport(width, 800))
	media := emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
	}
	check.Must(chromedp.Call(b.ctx, emulation.SetEmulatedMedia, media))
	check.Equal(b.t, b.eval("document.documentElement.scrollWidth <= innerWidth"), "true")

	if *screenshots != "" {
		picture := check.Must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100)))
		writeFile(b.t, *screenshots, name+".png", string(picture))
	}
}

// consoleErrors returns a channel with the messages on the browser's console. It leaves out debugging messages, and
// reports of HTTP statuses 400 to 409, which the test provokes.
func (b tab) consoleErrors() <-chan string {
	messages := make(chan string, 100)
	go func() {
		for m, err := range chromedp.Console(b.ctx) {
			if err == nil && !strings.Contains(m.Text, "status of 40") && m.Type != "debug" {
				messages <- m.Text
			}
		}
	}()
	return messages
}

// busyMesh returns two sites of a mesh that has something to show in every section of the dashboard. The site fnal has
// an HTTP port, a transfer in progress, and a rule that is stuck. The site kek is offline.
func busyMesh(t *testing.T) (cern, fnal *Node) {
	ctx := t.Context()
	o := Options{Home: t.TempDir()}
	check.Must(Init(o, Setup{Name: "cern", Listen: "127.0.0.1:0"}))
	cern = openNode(t, o)

	join := func(name, config string) *Node {
		return openNode(t, joinMesh(t, cern, name, InviteOptions{Groups: []string{"cms"}}, config))
	}
	fnal = join("fnal", plainPort)
	ral := join("ral", "")
	desy := join("desy", "")
	check.OK(t, join("kek", "").Close())

	// Each dataset is larger than the one before. The last has nine files of 5 MiB, named 0 to 8.
	for i, name := range []catalog.Name{"cms:aod/2026A", "cms:calibration", "cms:raw/2026A", "cms:raw/2026B"} {
		dir := t.TempDir()
		for file := range 3 + 2*i {
			writeFile(t, dir, fmt.Sprint(file), string(check.Bytes(byte(16*i+file), (1+i*i)<<19)))
		}
		check.Must(cern.Publish(ctx, PublishOptions{Dataset: name, Paths: []Path{Path(dir)}}))
	}
	for site, pattern := range map[*Node]catalog.Pattern{ral: "cms:*2026A", desy: "cms:calibration", fnal: "cms:a*"} {
		check.OK(t, site.Subscribe(ctx, Subscription{Pattern: pattern}))
		check.OK(t, site.WaitSubscribed(ctx, pattern, nil))
	}

	check.Must(cern.AddRule(ctx, RuleOptions{Pattern: "cms:aod*", Copies: 3, On: "cern|fnal|ral"}))
	// This rule is stuck, because fnal has no tape archive.
	check.Must(cern.AddRule(ctx, RuleOptions{Pattern: "cms:raw/2026A", Copies: 1, On: "fnal", Tape: true}))
	holdTransfer(t, cern, fnal, "cms:raw/2026B")
	keepLinkBusy(t, desy, ral)
	return cern, fnal
}

// holdTransfer leaves a site with one file of a dataset, and with an active job for the other 40 MiB that cannot finish
// during the test.
//
// The transfer is slowed rather than stopped, so that it does not time out. At this rate it needs over 20 minutes,
// which is longer than all of the test's waits could take together.
func holdTransfer(t *testing.T, from, to *Node, dataset catalog.Name) {
	ctx := t.Context()
	oneFile := check.Must(to.Replicate(ctx, ReplicateOptions{Dataset: dataset, Choice: Choice{Include: []string{"0"}}}))
	check.Equal(t, check.Must(to.WaitJob(ctx, oneFile.ID, nil)).State, JobDone)

	check.Must(from.Configure(ctx, Settings{LimitOut: new(32e3)}))
	check.Must(to.Replicate(ctx, ReplicateOptions{Dataset: dataset}))
}

// keepLinkBusy has one site download a file from another again and again, until the test ends. The map then always has
// a rate to show. The held transfer is too slow for that, since a link counts bytes only in large steps.
func keepLinkBusy(t *testing.T, from, to *Node) {
	ctx := t.Context()
	file := Path(writeFile(t, t.TempDir(), "file", string(check.Bytes(255, 1<<20))))
	check.Must(from.Publish(ctx, PublishOptions{Dataset: "cms:traffic", Paths: []Path{file}}))
	check.Must(from.Configure(ctx, Settings{LimitOut: new(2e6)}))

	dest := filepath.Join(t.TempDir(), "copy")
	var downloading sync.WaitGroup
	t.Cleanup(downloading.Wait)
	downloading.Go(func() {
		for wake.Sleep(ctx, 100*time.Millisecond) {
			// A failed download is simply repeated. If all of them fail, the test sees no rate.
			_, _ = to.Get(ctx, GetOptions{Dataset: "cms:traffic", Dest: Path(dest)})
			_ = os.RemoveAll(dest)
		}
	})
}

func TestTheDashboardInABrowser(t *testing.T) {
	check.Long(t)
	if testing.Short() {
		t.Skip("a browser is too slow together with the race detector")
	}
	b := openBrowser(t)
	cern, fnal := busyMesh(t)
	consoleErrors := b.consoleErrors()

	// Sign in, first with a wrong token.
	b.do(chromedp.Navigate(fnal.Status().Gateway), chromedp.SendKeys("#token", "wrong\r"))
	b.waitForText("#refusal", "mangled")
	b.do(chromedp.SendKeys("#token", newToken(fnal, TokenOptions{})+"\r"))

	b.waitForText("#map p", "Not answering: kek")
	b.waitForText("#map .rate", "B/s")
	b.waitForText("#now", "from cern")
	b.waitForText("#datasets thead", "cerndesyfnalral")
	b.waitForText("#datasets .part", "%")
	b.waitForText("#rules", "no archive")
	b.waitForText("#jobs", "active")
	b.waitForText("#alarms", "is stuck")
	for _, link := range fnal.Map().Links {
		check.That(t, link.Rate < 20e6, "a link shows a rate far above the sender's limit: %+v", link)
	}

	b.checkLayout("light", "light", 1280)
	b.checkLayout("dark", "dark", 1280)
	b.checkLayout("phone", "light", 375)

	// The first job's button opens an explanation that shows the route.
	b.do(chromedp.Click("#jobs button"))
	b.waitForText("#why", "cern → fnal")
	b.do(chromedp.Click("#why button"))

	// A name that looks like HTML is shown as text, and a bad filter gives an error.
	const hostile = `cms:<img src=x onerror=alert(1)>"'&amp;`
	file := Path(writeFile(t, t.TempDir(), "x", "x"))
	check.Must(cern.Publish(t.Context(), PublishOptions{Dataset: hostile, Paths: []Path{file}}))
	b.do(chromedp.SendKeys("#pattern", "<img"))
	b.waitForText("#datasets tbody tr:only-child", hostile)
	b.do(chromedp.SendKeys("#where", "size>>1"))
	b.waitForText("#datasets .trouble", "filter")

	// Sign out, and sign in with a token in the URL's fragment. The page removes the fragment.
	b.do(chromedp.Click("#leave"), chromedp.WaitVisible("#door"))
	b.eval("location.hash = 'token=" + newToken(cern, TokenOptions{}) + "'")
	b.waitForText("#site", "fnal")
	check.Equal(t, b.eval("location.hash"), "")
	check.Equal(t, b.eval("document.querySelectorAll('main img').length"), "0")

	select {
	case text := <-consoleErrors:
		t.Errorf("the browser's console shows: %s", text)
	default:
	}
}

// largeMesh returns the founder of a mesh of 200 sites, of which the given number are running. The founder has an HTTP
// port, and has published the given number of datasets.
func largeMesh(b *testing.B, serving, datasets int) *Node {
	o := Options{Home: b.TempDir(), Web: WebOptions{Listen: "127.0.0.1:0"}}
	check.Must(Init(o, Setup{Name: "a", Listen: "127.0.0.1:0"}))
	n := openNode(b, o)

	file := Path(writeFile(b, b.TempDir(), "x", "x"))
	var publishing errgroup.Group
	publishing.SetLimit(16)
	for i := range datasets {
		publishing.Go(func() error {
			name := catalog.Name(fmt.Sprint("cms:run", i))
			_, err := n.Publish(b.Context(), PublishOptions{Dataset: name, Paths: []Path{file}})
			return err
		})
	}
	check.OK(b, publishing.Wait())

	for i := 1; i < 200; i++ {
		site := joinMesh(b, n, fmt.Sprint("site", i), InviteOptions{}, "")
		if i < serving {
			check.Must(openNode(b, site).Scopes(b.Context())) // This call makes the site catch up on records.
		}
	}
	return n
}

// BenchmarkFirstView measures the time from loading the page until the map and the datasets show. One machine cannot
// hold 200 copies of a large catalog, so one case has many running sites, and the other has many datasets.
func BenchmarkFirstView(b *testing.B) {
	for _, c := range []struct{ serving, datasets int }{{200, 100}, {3, 100_000}} {
		b.Run(fmt.Sprint(c.serving, " of 200 serving, ", c.datasets, " datasets"), func(b *testing.B) {
			n := largeMesh(b, c.serving, c.datasets)
			time.Sleep(10 * time.Second) // Let the mesh settle.
			browser := openBrowser(b)
			url := n.Status().Gateway + "/#token=" + newToken(n, TokenOptions{})

			for b.Loop() {
				b.StopTimer()
				browser.do(chromedp.Navigate("about:blank"))
				time.Sleep(3 * time.Second)
				b.StartTimer()

				browser.do(chromedp.Navigate(url))
				browser.waitForText("#map", "200 sites")
				browser.waitForText("#datasets", "cms:run1")
			}
			browser.waitForText("#datasets", "sites that answer")
			browser.checkLayout(fmt.Sprint(c.serving), "light", 1280)
		})
	}
}
