package simulation

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// An hookRecorder is a hook command that records the events that it is called with, unless it is set to hang or fail.
type hookRecorder struct {
	mu    sync.Mutex
	heard []string // one line for each event
	fault string   // "" to succeed, "hang" to block until cancelled, or else the message to fail with
}

// on returns a step for joinWith that installs the hook for an event. more has further lines of the hook's TOML table.
func (e *hookRecorder) on(event, more string) func(site) {
	return func(s site) {
		s.toml += fmt.Sprintf("\n[[hook]]\non = %q\ncommand = ['ear']\n%s\n", event, more)
		s.Commands = world.Commands{"ear": e.run}
	}
}

// take returns the recorded events, and forgets them.
func (e *hookRecorder) take() (heard []string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	heard = e.heard
	e.heard = nil
	return heard
}

// run is the hook's command. Its input is the event, as JSON.
func (e *hookRecorder) run(ctx context.Context, _ []string, input []byte) ([]byte, error) {
	var told struct {
		Event, By, Kind string
		Files           []struct{ Path string }
	}
	err := json.Unmarshal(input, &told)

	e.mu.Lock()
	fault := e.fault
	if fault == "" {
		line := fmt.Sprint(told.Event, " ", told.By, " ", told.Kind, " ", told.Files)
		e.heard = append(e.heard, strings.Join(strings.Fields(line), " "))
	}
	e.mu.Unlock()

	switch fault {
	case "":
		return nil, err
	case "hang":
		<-ctx.Done()
		return nil, context.Cause(ctx)
	default:
		return nil, errors.New(fault)
	}
}

// fail sets how later calls of the hook fail. The empty string makes them succeed.
func (e *hookRecorder) fail(fault string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.fault = fault
}

// await checks that the hook records exactly the wanted events, which must be given in sorted order, and forgets them.
func (e *hookRecorder) await(t *testing.T, want ...string) {
	t.Helper()
	eventually(t, fmt.Sprint("a hook has heard ", want), func() bool {
		e.mu.Lock()
		defer e.mu.Unlock()
		return len(e.heard) >= len(want)
	})
	time.Sleep(time.Minute) // Give an unwanted event time to arrive.

	e.mu.Lock()
	defer e.mu.Unlock()
	check.Equal(t, slices.Sorted(slices.Values(e.heard)), want)
	e.heard = nil
}

func TestAFailingHookKeepsItsFileOut(t *testing.T) {
	for event, placed := range map[string]int{"before-transfer": 0, "after-transfer": 1} {
		inMesh(t, func(t *testing.T, m mesh, founder site) {
			e := &hookRecorder{fault: "hang"}
			s := m.joinWith(founder, "CH", e.on(event, `files = "b"`+"\n"+`timeout = "3s"`))

			founder.publish(dataset, three)
			id := s.order()
			waiting := s.await(id, node.JobStuck).Waiting
			check.That(t, strings.Contains(waiting, "time limit of 3s"), "the job says: %s", waiting)

			s.verify(node.VerifyOptions{})
			replicas := check.Must(founder.Node().Locate(t.Context(), node.LocateOptions{Dataset: dataset}))
			check.Equal(t, replicas[1].Files, 2)
			check.Equal(t, len(s.Disk.Files(world.Replica(dataset)+"/d", false)), placed)

			s.Crash()
			e.fail("")
			check.OK(t, s.Start())
			s.await(id, node.JobDone)
			e.await(t, event+" [{d/b}]")
			check.Equal(t, founder.sent(), 7*mib+1)
		})
	}
}

func TestQueuedHooksRunAtLeastOnceAcrossCrashes(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		news := &hookRecorder{fault: "hang"}
		receipts := &hookRecorder{fault: "not now"}
		listener := m.joinWith(founder, "CH",
			news.on("publication", `datasets = "cms:r*"`), news.on("publication", `files = "*.none"`))
		author := m.joinWith(founder, "CH", receipts.on("replicated", `files = "[ac]"`))

		author.publish(dataset, three)
		author.publish("cms:other", files{"b": nil})
		founder.replicate()
		time.Sleep(10 * time.Minute)
		check.That(t, strings.Contains(author.Node().Status().Warnings[0], "not now"), "there is no alarm")

		// The listener gets its copy while the author is away, and is itself away when the author returns.
		author.Crash()
		listener.replicate()
		listener.Crash()
		news.fail("")
		receipts.fail("")
		check.OK(t, author.Start())
		time.Sleep(time.Minute)
		heard := strings.Join(receipts.take(), " ")
		wantWords(t, heard, "replicated founder", "{a}", "{c}")
		check.That(t, !strings.Contains(heard, "b}"), "the hook was told of a file that it excludes: %s", heard)

		check.OK(t, listener.Start())
		news.await(t, "publication "+author.Name+" [{a} {c} {d/b}]")
		receipts.await(t, "replicated "+listener.Name+" [{a} {c}]")
	})
}

func TestHooksHearOfEachFailureAndAlarmOnce(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		e := new(hookRecorder)
		s := m.joinWith(founder, "CH", e.on("failure", ""), e.on("alarm", ""))
		founder.publish(dataset, tiny)
		s.plant(world.Replica(dataset), files{"a": []byte("in the way")})
		id := s.order()
		time.Sleep(50 * time.Minute)
		e.await(t, "failure destination [{a}]")
		time.Sleep(3 * time.Hour)
		e.await(t, "alarm risk []") // The founder's copy has stayed the only one.

		s.Disk.Erase(world.Replica(dataset))
		s.await(id, node.JobDone)
		check.OK(t, s.Disk.Rot(world.Replica(dataset)+"/a", 0))
		s.verify(node.VerifyOptions{Deep: true})
		e.await(t, "alarm damage []")
		s.Disk.Erase(world.Root + "/.ferry-root")
		e.await(t, "alarm storage []")
	})
}
