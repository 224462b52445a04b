package hook

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica/posix"
)

const dataset catalog.Name = "cms:run"

// fakeCommands records the hooks that are run. A program fails while it is marked in failing. The program "hang" runs
// until it is stopped.
type fakeCommands struct {
	mu      sync.Mutex
	failing map[string]bool
	inputs  map[string][]input // By program.
}

func (c *fakeCommands) Run(ctx context.Context, argv []string, stdin []byte) ([]byte, error) {
	program := argv[0]
	if program == "hang" {
		<-ctx.Done()
		return nil, context.Cause(ctx)
	}

	var in input
	if err := json.Unmarshal(stdin, &in); err != nil {
		return nil, err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.inputs[program] = append(c.inputs[program], in)
	if c.failing[program] {
		return nil, errors.New("exit status 1")
	}
	return nil, nil
}

func (c *fakeCommands) setFailing(program string, failing bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.failing[program] = failing
}

// takeInputs waits until the bubble is idle, and returns the inputs of a program's runs since the last call.
func (c *fakeCommands) takeInputs(program string) []input {
	synctest.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()

	inputs := c.inputs[program]
	delete(c.inputs, program)
	return inputs
}

func newRunner(hooks ...Config) (*Runner, *fakeCommands) {
	db := check.Must(kv.Open(dssync.MutexWrap(datastore.NewMapDatastore())))
	commands := &fakeCommands{failing: map[string]bool{}, inputs: map[string][]input{}}
	options := Options{
		Site:     "cern",
		DB:       db,
		Catalog:  catalogdb.New(db),
		Root:     posix.Root{Path: "/data"},
		Commands: commands,
		Location: func(catalog.Name, manifest.Item) (string, bool) { return "", false },
		Log:      slog.New(slog.DiscardHandler),
	}
	return New(options, hooks), commands
}

func hookOn(event Event, program string) Config { return Config{On: event, Command: []string{program}} }

func itemAt(path string) manifest.Item {
	return manifest.Item{Entry: &manifest.Entry{Path: path, Size: 1}}
}

var failureNotice = Notice{Event: Failure, Facts: Facts{Dataset: dataset, Reason: "no holder"}}

// publish adds a dataset of empty files to a runner's catalog, and returns its parts.
func publish(t *testing.T, r *Runner, files int) []catalogdb.Part {
	draft := check.Must(r.Catalog.Draft(dataset, catalogdb.Intent{}))
	for i := range files {
		check.OK(t, draft.Add(manifest.Entry{Path: fmt.Sprintf("%04d.dat", i), Hash: manifest.Empty}))
	}
	key, _, err := crypto.GenerateEd25519Key(nil)
	check.OK(t, err)
	payload := check.Must(draft.Finish())
	signed := check.Must(record.Signer{Key: key}.Sign(record.Publication, catalogdb.Topic(dataset), payload))

	check.OK(t, r.DB.Update(func(tx *kv.Tx) error { return r.Catalog.Add(tx, signed, time.Now()) }))
	check.OK(t, r.Catalog.Resolve(t.Context(), dataset, nil))
	return check.All(t, r.Catalog.Parts(dataset))
}

func TestAGateHoldsBackOnlyTheFilesThatItsHookRefuses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		validate := hookOn(After, "validate")
		validate.Datasets = "cms:*"
		validate.Files = "*.root"
		r, commands := newRunner(validate, hookOn(After, "index"))
		commands.setFailing("validate", true)

		results := r.GateAll(t.Context(), dataset, []manifest.Item{itemAt("a.root"), itemAt("a.txt")})
		check.Fails(t, results[0], "the after-transfer hook failed")
		check.OK(t, results[1])

		// The second hook never sees the file that the first hook refused.
		indexed := commands.takeInputs("index")
		check.Equal(t, len(indexed), 1)
		check.Equal(t, string(indexed[0].Files[0].Location), filepath.Join(r.Root.Folder(string(dataset)), "a.txt"))

		check.OK(t, r.Gate(t.Context(), After, "atlas:run", itemAt("a.root")))
	})
}

func TestAHookIsStoppedAtItsTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, _ := newRunner(hookOn(Before, "hang"))
		start := time.Now()
		check.Fails(t, r.Gate(t.Context(), Before, dataset, itemAt("a")), "time limit")
		check.Equal(t, time.Since(start), defaultTimeout)
	})
}

func TestAFailingHookIsRetriedUntilItSucceeds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, commands := newRunner(hookOn(Failure, "mail"))
		commands.setFailing("mail", true)
		go r.Run(t.Context())
		check.OK(t, r.Post(failureNotice))

		time.Sleep(10 * time.Second)
		check.Equal(t, len(commands.takeInputs("mail")), 4) // After 0, 1, 3 and 7 seconds.
		check.Equal(t, len(r.Alarms()), 1)

		commands.setFailing("mail", false)
		time.Sleep(time.Hour)
		inputs := commands.takeInputs("mail")
		check.Equal(t, len(inputs), 1)
		check.Equal(t, inputs[0].Reason, "no holder")
		check.Equal(t, inputs[0].Files, []file{})
		check.Equal(t, len(r.Alarms()), 0)
	})
}

func TestANoticeIsGivenUpAfterAWeek(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, commands := newRunner(hookOn(Failure, "mail"))
		commands.setFailing("mail", true)
		go r.Run(t.Context())
		check.OK(t, r.Post(failureNotice))

		time.Sleep(maxNoticeAge - time.Hour)
		check.Equal(t, len(check.Must(notices.All(r.DB, ""))), 1)
		time.Sleep(2 * time.Hour)
		check.Equal(t, check.Must(notices.All(r.DB, "")), nil)
	})
}

func TestANoticeSurvivesARestartAndUnrelatedEdits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		mail := hookOn(Failure, "mail")
		r, commands := newRunner(mail)
		check.OK(t, r.Post(failureNotice))

		mail.Timeout.Duration = time.Hour
		restarted := New(r.Options, []Config{hookOn(Failure, "new"), mail})
		go restarted.Run(t.Context())
		check.Equal(t, len(commands.takeInputs("mail")), 1)
		check.Equal(t, commands.takeInputs("new"), nil)
	})
}

func TestASlowHookDelaysNoOtherHook(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, commands := newRunner(hookOn(Failure, "hang"), hookOn(Failure, "mail"))
		go r.Run(t.Context())
		check.OK(t, r.Post(failureNotice))
		check.OK(t, r.Post(failureNotice))
		check.Equal(t, len(commands.takeInputs("mail")), 2)
	})
}

func TestManyFilesTakeSeveralRunsAndAGlobThatMatchesNoneTakesNone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		images := hookOn(Replicated, "images")
		images.Files = "*.png"
		r, commands := newRunner(hookOn(Replicated, "all"), images)
		go r.Run(t.Context())

		parts := publish(t, r, maxFilesPerRun+1)
		check.OK(t, r.Post(Notice{Event: Replicated, Facts: Facts{Dataset: dataset}, Parts: parts}))
		inputs := commands.takeInputs("all")
		check.Equal(t, len(inputs), 2)
		check.Equal(t, []int{len(inputs[0].Files), len(inputs[1].Files)}, []int{maxFilesPerRun, 1})
		check.Equal(t, commands.takeInputs("images"), nil)
	})
}

func TestASiteThatMayNotReadAPublicationStillRunsItsHook(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, commands := newRunner(hookOn(Publication, "announce"))
		r.Published = func(context.Context, catalog.Name, chunk.Hash) ([]catalogdb.Part, error) {
			return nil, errkind.Denied("only readers get the list")
		}
		go r.Run(t.Context())

		check.OK(t, r.Post(Notice{Event: Publication, Facts: Facts{Dataset: dataset}, Publication: &chunk.Hash{1}}))
		check.Equal(t, len(commands.takeInputs("announce")), 1)
	})
}

func TestInvalidHooksAreRefused(t *testing.T) {
	command := []string{"mail"}
	check.OK(t, Config{On: Alarm, Command: command}.Check())
	check.Fails(t, Config{On: "sunrise", Command: command}.Check(), "is not one of")
	check.Fails(t, Config{On: Alarm}.Check(), "command is missing")
	check.Fails(t, Config{On: Alarm, Command: command, Files: "*"}.Check(), "an alarm hook")
}
