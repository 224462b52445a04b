package simulation

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simtape"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// withTape is a step for joinWith. It gives a site a tape library with volumes of 4 MiB, and one drive that takes a
// minute to mount a volume.
func withTape(s site) {
	config := simtape.Config{Drives: 1, Mount: time.Minute, Seek: 5 * time.Second, Rate: mib, Volume: 4 * mib}
	s.tape = s.AddTape(config)
	s.toml += config.TOML()
}

// onTapeOnly runs a test in which the dataset's only copy is on the tape of the site s. quota is that site's disk
// quota, or 0 for none, and id is the rule that keeps the tape copy.
func onTapeOnly(
	t *testing.T, contents files, quota int64, test func(t *testing.T, m mesh, founder, s site, id node.RuleID),
) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.joinWith(founder, "CH", withTape)
		s.configure(node.Settings{Quota: &quota})
		founder.publish(dataset, contents)
		id := founder.rule(node.RuleOptions{Copies: 1, Tape: true})
		founder.awaitRule(id, node.RuleOK)
		check.Equal(t, founder.clean(node.CleanOptions{}).Left, 0)
		check.OK(t, s.drop())
		test(t, m, founder, s, id)
	})
}

// dozen returns twelve files of 1 MiB, which fill three tape volumes, and an empty file.
func dozen() files {
	contents := files{"empty": nil}
	for i := range 12 {
		contents[fmt.Sprint(i)] = check.Bytes(byte(i), mib)
	}
	return contents
}

func TestAPullRecallsByVolumeAndSendsMeanwhile(t *testing.T) {
	onTapeOnly(t, dozen(), 0, func(t *testing.T, m mesh, founder, s site, _ node.RuleID) {
		r := check.Must(founder.Node().Locate(t.Context(), node.LocateOptions{Dataset: dataset}))[0]
		check.Equal(t, r, node.Replica{Site: s.Name, Files: 13, Bytes: 12 * mib, Complete: true, OnTape: 13})

		mounts := s.tape.Mounts()
		puller := m.join(founder, node.RoleSite)
		id := puller.order()
		puller.awaitWords(id, "recalling it from tape")
		quotes := puller.why(id).Quotes
		check.That(t, quotes[0].WaitSeconds >= 65, "the quote leaves out the wait: %+v", quotes)
		eventually(t, "the first volume has come", func() bool { return puller.job(id).Finished > 1 })
		check.That(t, s.tape.Mounts()-mounts < 3, "nothing was sent until all volumes had been read")
		puller.await(id, node.JobDone)
		check.That(t, puller.has(world.Replica(dataset), dozen()), "the replica differs")
		check.That(t, s.tape.Mounts()-mounts <= 3, "there were %d mounts", s.tape.Mounts()-mounts)

		// A pull prefers a copy on disk to one on tape, and recalled files do not stay on the archive's disk.
		time.Sleep(time.Hour)
		mounts = s.tape.Mounts()
		m.join(founder, node.RoleGuest).mustGet(dozen())
		check.Equal(t, []int{s.tape.Mounts(), len(s.rootFiles())}, []int{mounts, 1})

		puller.Crash()
		s.replicate() // The only source left is the site's own tape.
		check.That(t, s.has(world.Replica(dataset), dozen()), "the files are not on disk again")
	})
}

func TestFilesPassToAndFromTapeThroughASmallDisk(t *testing.T) {
	onTapeOnly(t, dozen(), 3*mib, func(t *testing.T, m mesh, founder, s site, _ node.RuleID) {
		var watching sync.WaitGroup
		var peak int64
		ctx, stop := context.WithCancel(t.Context())
		watching.Go(func() {
			for wake.Sleep(ctx, 200*time.Millisecond) {
				peak = max(peak, int64(len(s.rootFiles())-1)*mib)
			}
		})
		m.join(founder, node.RoleGuest).mustGet(dozen())
		stop()
		watching.Wait()
		check.Equal(t, peak, 3*mib)
	})
}

func TestOnlyWhatTheArchiveConfirmsIsOnTape(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		// mode is the state that the archive reports for an archived file, or "broken" to make its command fail.
		var mode atomic.Value
		mode.Store("pending")
		s := m.joinWith(founder, "CH", withTape, func(s site) {
			s.Commands[simtape.Command] = func(ctx context.Context, args []string, input []byte) ([]byte, error) {
				output, err := s.tape.Run(ctx, args, input)
				if mode.Load() == "broken" {
					return nil, errors.New("the robot is jammed")
				}
				return []byte(strings.ReplaceAll(string(output), "archived", mode.Load().(string))), err
			}
		})

		founder.publish(dataset, three)
		id := founder.rule(node.RuleOptions{Copies: 1, Tape: true})
		time.Sleep(time.Hour)
		founder.awaitRule(id, node.RuleReplicating, "waits for its archive")
		check.Equal(t, founder.clean(node.CleanOptions{}).Left, 3)
		check.Fails(t, s.drop(), "1 copy on tape")

		mode.Store("broken")
		founder.awaitRule(id, node.RuleStuck, "the robot is jammed")
		mode.Store("archived")
		founder.awaitRule(id, node.RuleOK)

		// If the archive loses files later, ferry finds that out before it deletes anything, and archives them again.
		s.tape.Spoil(nil)
		check.Equal(t, founder.clean(node.CleanOptions{}).Left, 3)
		founder.awaitRule(id, node.RuleOK)
		check.Equal(t, s.tape.Len(), 3)
	})
}

func TestAFileThatComesBackWrongIsArchivedAgain(t *testing.T) {
	onTapeOnly(t, sized(1, 1000), 0, func(t *testing.T, m mesh, founder, s site, id node.RuleID) {
		s.tape.Spoil(new(simdisk.Real(check.Bytes(2, 1000))))
		guest := m.join(founder, node.RoleGuest)
		wantWords(t, check.Must(guest.get(false)).Problems[0].Reason, "other bytes than were published")
		founder.awaitRule(id, node.RuleStuck)

		founder.publish(dataset, sized(1, 1000))
		founder.awaitRule(id, node.RuleOK)
		check.Equal(t, founder.clean(node.CleanOptions{}).Left, 0)
		check.OK(t, s.drop())
		guest.mustGet(sized(1, 1000))
	})
}

func TestVerifyFindsANamedDatasetOnTapeThoughNoRuleWantsIt(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.joinWith(founder, "CH", withTape)
		founder.publish(dataset, three)
		id := founder.rule(node.RuleOptions{Copies: 1, Tape: true})
		founder.awaitRule(id, node.RuleOK)
		founder.clean(node.CleanOptions{})
		check.OK(t, s.drop())

		check.Must(founder.Node().RemoveRule(t.Context(), id))
		time.Sleep(time.Minute)
		s.restartWithoutDatabase()

		result := check.Must(s.Node().Verify(t.Context(), node.VerifyOptions{Pattern: catalog.Pattern(dataset)}))
		check.Equal(t, result.Datasets, 1)
		founder.mustGet(three)
	})
}

func TestALostDatabaseFindsWhatIsOnTape(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.joinWith(founder, "CH", withTape)
		founder.publish(dataset, three)
		id := founder.rule(node.RuleOptions{Copies: 1, Tape: true})
		founder.awaitRule(id, node.RuleOK)
		founder.clean(node.CleanOptions{})
		check.OK(t, s.drop())

		s.Crash()
		s.Disk.Erase(world.Home + "/db")
		check.OK(t, s.Start())
		founder.awaitRule(id, node.RuleOK)
		founder.mustGet(three)
	})
}
