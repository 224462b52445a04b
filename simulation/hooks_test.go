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

// An ear is a hook that notes what it has been told, unless it is made to hang or fail.
type ear struct {
	mu    sync.Mutex
	heard []string
	fault string
}

func (e *ear) on(event, more string) func(site) {
	return func(s site) {
		s.toml += fmt.Sprintf("\n[[hook]]\non = %q\ncommand = ['ear']\n%s\n", event, more)
		s.Commands = world.Commands{"ear": e.run}
	}
}

// take returns what it has heard since it was last asked.
func (e *ear) take() (heard []string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	heard, e.heard = e.heard, nil
	return heard
}

func (e *ear) run(ctx context.Context, _ []string, input []byte) ([]byte, error) {
	var told struct {
		Event, By, Kind string
		Files           []struct{ Path string }
	}
	err := json.Unmarshal(input, &told)
	e.mu.Lock()
	fault := e.fault
	if fault == "" {
		e.heard = append(e.heard, strings.Join(strings.Fields(fmt.Sprint(told.Event, " ", told.By, " ", told.Kind, " ", told.Files)), " "))
	}
	e.mu.Unlock()
	if fault == "hang" {
		<-ctx.Done()
		return nil, context.Cause(ctx)
	} else if fault != "" {
		return nil, errors.New(fault)
	}
	return nil, err
}

func (e *ear) fail(fault string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.fault = fault
}

func (e *ear) await(t *testing.T, want ...string) {
	t.Helper()
	eventually(t, fmt.Sprint("a hook has heard ", want), func() bool { e.mu.Lock(); defer e.mu.Unlock(); return len(e.heard) >= len(want) })
	time.Sleep(time.Minute)
	e.mu.Lock()
	defer e.mu.Unlock()
	check.Equal(t, slices.Sorted(slices.Values(e.heard)), want)
	e.heard = nil
}

func TestAFailingHookKeepsItsFileOut(t *testing.T) {
	for event, placed := range map[string]int{"before-transfer": 0, "after-transfer": 1} {
		inMesh(t, func(t *testing.T, m mesh, founder site) {
			e := &ear{fault: "hang"}
			s := m.joinWith(founder, "CH", e.on(event, `files = "b"`+"\n"+`timeout = "3s"`))
			founder.publish(dataset, three)
			id := s.order()
			check.That(t, strings.Contains(s.await(id, node.JobStuck).Waiting, "time limit of 3s"), "it says: %s", s.job(id).Waiting)
			s.verify(node.VerifyOptions{})
			check.Equal(t, check.Must(founder.Node().Locate(t.Context(), node.LocateOptions{Dataset: dataset}))[1].Files, 2)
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
		news, receipts := &ear{fault: "hang"}, &ear{fault: "not now"}
		listener := m.joinWith(founder, "CH", news.on("publication", `datasets = "cms:r*"`), news.on("publication", `files = "*.none"`))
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
		check.That(t, strings.Contains(heard, "replicated founder") && strings.Contains(heard, "{a}") && strings.Contains(heard, "{c}") && !strings.Contains(heard, "b}"), "it heard: %s", heard)
		check.OK(t, listener.Start())
		news.await(t, "publication "+author.Name+" [{a} {c} {d/b}]")
		receipts.await(t, "replicated "+listener.Name+" [{a} {c}]")
	})
}

func TestHooksHearOfEachFailureAndAlarmOnce(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		e := new(ear)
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
