package simulation

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simtape"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// verifyDeep verifies the dataset by reading every byte of the site's copy, on disk and on tape.
func (s site) verifyDeep() node.VerifyResult {
	s.t.Helper()
	result, err := s.Node().Verify(s.t.Context(), node.VerifyOptions{Pattern: "cms:run", Deep: true})
	check.OK(s.t, err)
	return result
}

// onePage is a dataset of two small files, whose list fits in one page.
var onePage = files{"a": check.Bytes(1, 1000), "b": check.Bytes(2, 1000)}

func TestOneBadRecallDoesNotDisownATape(t *testing.T) {
	faults := map[string]func(*simtape.Library, int){
		"short":   (*simtape.Library).CutShort,
		"garbled": (*simtape.Library).Garble,
	}
	for name, spoil := range faults {
		t.Run(name, func(t *testing.T) {
			onTapeOnly(t, onePage, 0, func(t *testing.T, m mesh, founder, s site, _ node.RuleID) {
				spoil(s.tape, 1)
				m.join(founder, node.RoleGuest).mustGet(onePage)
				check.Equal(t, founder.holders(), []string{s.Name})
			})
		})
	}
}

func TestADeepCheckSaysWhenItCouldNotReadTape(t *testing.T) {
	onTapeOnly(t, onePage, 0, func(t *testing.T, _ mesh, founder, s site, _ node.RuleID) {
		s.tape.CutShort(100)
		result := s.verifyDeep()
		check.Equal(t, []int64{result.ReadFromTape, result.Unchecked, result.Damaged}, []int64{0, 2, 0})
		wantWords(t, result.Findings[0].Note, "only 500 of its 1000 bytes")
		check.Equal(t, founder.holders(), []string{s.Name})

		s.tape.CutShort(0)
		result = s.verifyDeep()
		check.Equal(t, []int64{result.ReadFromTape, result.Unchecked, result.Damaged}, []int64{2, 0, 0})
	})
}

func TestAGoodRecallClearsABadMark(t *testing.T) {
	for _, by := range []string{"verify", "pull", "pull after a restart"} {
		t.Run(by, func(t *testing.T) {
			onTapeOnly(t, onePage, 0, func(t *testing.T, m mesh, founder, s site, id node.RuleID) {
				// The rule is removed because it would make the site recall the files by itself.
				check.Must(founder.Node().RemoveRule(t.Context(), id))
				time.Sleep(time.Minute)
				s.tape.Garble(4)
				check.Equal(t, s.verifyDeep().Damaged, 2)
				check.Equal(t, founder.holders(), nil)

				switch by {
				case "verify":
					check.Equal(t, s.verifyDeep().Damaged, 0)
				case "pull after a restart":
					s.Crash()
					check.OK(t, s.Start())
					time.Sleep(time.Minute)
					fallthrough
				default:
					m.join(founder, node.RoleGuest).mustGet(onePage)
				}
				eventually(t, "the tape counts again", func() bool { return len(founder.holders()) == 1 })
			})
		})
	}
}

func TestARottenTapeIsMendedOnlyFromASoundFile(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		var writes, jammed atomic.Int64
		s := m.joinWith(founder, "CH", withTape, func(s site) {
			s.Commands[simtape.Command] = func(ctx context.Context, args []string, input []byte) ([]byte, error) {
				if args[0] == "archive" && jammed.Load() > 0 {
					return nil, errors.New("the robot is jammed")
				}
				if args[0] == "archive" {
					writes.Add(1)
				}
				return s.tape.Run(ctx, args, input)
			}
		})
		founder.publish(dataset, onePage)
		id := founder.rule(node.RuleOptions{Copies: 1, Tape: true})
		founder.awaitRule(id, node.RuleOK)

		jammed.Store(1)
		check.That(t, s.tape.Rot(dataset, "a"), "the file is not on tape")
		result := s.verifyDeep()
		check.Equal(t, result.Damaged, 1)
		check.Equal(t, result.Findings[0].Verdict, node.Rotten)

		// Now the file rots on disk too, and no other site can mend it.
		founder.Crash()
		check.OK(t, s.Disk.Rot(world.Replica(dataset)+"/a", 7))
		jammed.Store(0)
		writes.Store(0)
		time.Sleep(time.Hour)
		check.Equal(t, writes.Load(), 0)

		check.OK(t, founder.Start())
		founder.awaitRule(id, node.RuleOK)
		check.Equal(t, s.verifyDeep().Findings, []node.Finding{})
	})
}
