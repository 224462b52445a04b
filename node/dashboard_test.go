package node

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
)

var screenshots = flag.String("screenshots", "", "a folder for pictures of the dashboard")

type tab struct {
	t   testing.TB
	ctx context.Context
}

func browse(t testing.TB) tab {
	path, err := exec.LookPath("chromium")
	if err != nil {
		t.Skip(err)
	}
	flags := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.DisableGPU, chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.WSURLReadTimeout(2*time.Minute))
	ctx, stop := chromedp.NewExecAllocator(context.Background(), flags...)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(func() { closeTab(); stop() })
	check.OK(t, chromedp.Do(ctx, chromedp.EmulateViewport(1280, 800)))
	return tab{t, ctx}
}

func (b tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	check.OK(b.t, chromedp.Do(b.ctx, steps...))
}

func (b tab) eval(script string) string {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+script+")"))
	check.OK(b.t, err)
	return value
}

// sees waits until an element shows some words.
func (b tab) sees(selector, words string) {
	b.t.Helper()
	for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		shown := b.eval(fmt.Sprintf("(e => e?.checkVisibility() && e.textContent)(document.querySelector(%q))", selector))
		if strings.Contains(shown, words) {
			return
		}
		check.That(b.t, time.Since(start) < time.Minute, "%s shows %q, and not %q", selector, shown, words)
	}
}

// look checks that the page fits its window, and may save a picture.
func (b tab) look(name, scheme string, width int64) {
	b.do(chromedp.EmulateViewport(width, 800))
	check.Must(chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}}))
	check.Equal(b.t, b.eval("document.documentElement.scrollWidth <= innerWidth"), "true")
	if *screenshots != "" {
		write(b.t, *screenshots, name+".png", string(check.Must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100)))))
	}
}

// busyMesh returns a site that is fetching, and has a rule that is stuck.
func busyMesh(t *testing.T) (cern, fnal *Node) {
	ctx, o := t.Context(), Options{Home: t.TempDir()}
	check.Must(Init(o, Setup{Name: "cern", Listen: "127.0.0.1:0"}))
	cern = open(t, o)
	join := func(name, config string) *Node {
		return open(t, joined(t, cern, name, InviteOptions{Groups: []string{"cms"}}, config))
	}
	fnal, ral, desy := join("fnal", plainPort), join("ral", ""), join("desy", "")
	check.OK(t, join("kek", "").Close())
	for i, name := range []catalog.Name{"cms:aod/2026A", "cms:calibration", "cms:raw/2026A", "cms:raw/2026B"} {
		dir := t.TempDir()
		for file := range 3 + 2*i {
			write(t, dir, fmt.Sprint(file), string(check.Bytes(byte(16*i+file), (1+i*i)<<19)))
		}
		check.Must(cern.Publish(ctx, PublishOptions{Dataset: name, Paths: []Path{Path(dir)}}))
	}
	for site, pattern := range map[*Node]catalog.Pattern{ral: "cms:*2026A", desy: "cms:calibration", fnal: "cms:a*"} {
		check.OK(t, cmp.Or(site.Subscribe(ctx, Subscription{Pattern: pattern}), site.WaitSubscribed(ctx, pattern, nil)))
	}
	check.Must(cern.Configure(ctx, Settings{LimitOut: new(2e6)}))
	check.Must(cern.AddRule(ctx, RuleOptions{Pattern: "cms:aod*", Copies: 3, On: "cern|fnal|ral"}))
	check.Must(cern.AddRule(ctx, RuleOptions{Pattern: "cms:raw/2026A", Copies: 1, On: "fnal", Tape: true}))
	for _, site := range []*Node{fnal, desy} {
		check.Must(site.Replicate(ctx, ReplicateOptions{Dataset: "cms:raw/2026B"}))
	}
	return cern, fnal
}

func TestTheDashboardInABrowser(t *testing.T) {
	if testing.Short() {
		t.Skip("a browser is slow beside the race detector")
	}
	b := browse(t)
	cern, fnal := busyMesh(t)
	complaints := make(chan string, 100)
	go func() {
		for m, err := range chromedp.Console(b.ctx) {
			if err == nil && !strings.Contains(m.Text, "status of 40") && m.Type != "debug" {
				complaints <- m.Text
			}
		}
	}()
	b.do(chromedp.Navigate(fnal.Status().Gateway), chromedp.SendKeys("#token", "wrong\r"))
	b.sees("#refusal", "mangled")
	b.do(chromedp.SendKeys("#token", tokenOf(fnal, TokenOptions{})+"\r"))
	for selector, words := range map[string]string{
		"#map p": "Not answering: kek", "#map .rate": "B/s", "#now": "from cern", "#datasets thead": "cerndesyfnalral", "#datasets .part": "%",
		"#rules": "no archive", "#jobs": "active", "#alarms": "is stuck",
	} {
		b.sees(selector, words)
	}
	for _, link := range fnal.Map().Links {
		check.That(t, link.Rate < 20e6, "no link can carry more than cern sends, yet there is %+v", link)
	}
	b.look("light", "light", 1280)
	b.look("dark", "dark", 1280)
	b.look("phone", "light", 375)
	b.do(chromedp.Click("#jobs button"))
	b.sees("#why", "cern → fnal")
	b.do(chromedp.Click("#why button"))

	const hostile = `cms:<img src=x onerror=alert(1)>"'&amp;`
	check.Must(cern.Publish(t.Context(), PublishOptions{Dataset: hostile, Paths: []Path{Path(write(t, t.TempDir(), "x", "x"))}}))
	b.do(chromedp.SendKeys("#pattern", "<img"))
	b.sees("#datasets tbody tr:only-child", hostile)
	b.do(chromedp.SendKeys("#where", "size>>1"))
	b.sees("#datasets .trouble", "filter")

	b.do(chromedp.Click("#leave"), chromedp.WaitVisible("#door"))
	b.eval("location.hash = 'token=" + tokenOf(cern, TokenOptions{}) + "'")
	b.sees("#site", "fnal")
	check.Equal(t, b.eval("location.hash + document.querySelectorAll('main img').length"), "0")
	select {
	case complaint := <-complaints:
		t.Errorf("the browser says: %s", complaint)
	default:
	}
}

// BenchmarkFirstView times a fresh load until the map and the datasets show. No machine could hold 200 copies of
// a large catalog, so each case has one of the two in full.
func BenchmarkFirstView(b *testing.B) {
	for _, c := range []struct{ serving, datasets int }{{200, 100}, {3, 100_000}} {
		b.Run(fmt.Sprint(c.serving, " of 200 serving, ", c.datasets, " datasets"), func(b *testing.B) {
			o := Options{Home: b.TempDir(), Web: WebOptions{Listen: "127.0.0.1:0"}}
			check.Must(Init(o, Setup{Name: "a", Listen: "127.0.0.1:0"}))
			n, file := open(b, o), Path(write(b, b.TempDir(), "x", "x"))
			var publishing errgroup.Group
			publishing.SetLimit(16)
			for i := range c.datasets {
				publishing.Go(func() error {
					_, err := n.Publish(b.Context(), PublishOptions{Dataset: catalog.Name(fmt.Sprint("cms:run", i)), Paths: []Path{file}})
					return err
				})
			}
			check.OK(b, publishing.Wait())
			for i := 1; i < 200; i++ {
				if site := joined(b, n, fmt.Sprint("site", i), InviteOptions{}, ""); i < c.serving {
					check.Must(open(b, site).Scopes(b.Context())) // which has it catch up
				}
			}
			time.Sleep(10 * time.Second)
			browser, url := browse(b), n.Status().Gateway+"/#token="+tokenOf(n, TokenOptions{})
			for b.Loop() {
				b.StopTimer()
				browser.do(chromedp.Navigate("about:blank"))
				time.Sleep(3 * time.Second)
				b.StartTimer()
				browser.do(chromedp.Navigate(url))
				browser.sees("#map", "200 sites")
				browser.sees("#datasets", "cms:run1")
			}
			browser.sees("#datasets", "sites that answer")
			browser.look(fmt.Sprint(c.serving), "light", 1280)
		})
	}
}
