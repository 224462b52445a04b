package witness

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/record"
)

// maxNamed is how many silent sites one message names.
const maxNamed = 20

// A quorum says how many of a need's sites must answer.
type quorum int

const (
	// all of the sites must answer.
	all quorum = iota
	// half of the sites must answer. With this node, those who have answered then outnumber those who have not.
	half
	// none of the sites must answer, but they are asked.
	none
)

// A need is some sites whose word an act takes.
type requirement struct {
	sites  []peer.ID
	quorum quorum
	// why completes a sentence about one of the sites, such as "holds cms:run".
	why string
}

// lacking returns the sites whose silence leaves the need unmet.
func (n requirement) missingSites(answers Answers) []peer.ID {
	silent := slices.DeleteFunc(slices.Clone(n.sites), answers.Heard)
	if n.quorum == none || n.quorum == half && 2*len(silent) <= len(n.sites) {
		return nil
	}
	return silent
}

// A Hearing is the outcome of asking the witnesses of one act.
type Hearing struct {
	Answers
	// Missing has the sites whose word is needed and was not had, each with a phrase that names it and says why.
	Missing map[peer.ID]string
}

// hear exchanges records with all whom the needs name. Those records can show more members, rules or readers, so it
// goes on until the needs name nobody new.
func (p *Panel) hear(ctx context.Context, requirements func() []requirement, topics ...record.Topic) (Hearing, error) {
	hearing := Hearing{Answers: Answers{}, Missing: map[peer.ID]string{}}
	for ctx.Err() == nil {
		current := requirements()
		unasked := map[peer.ID]bool{}
		for _, n := range current {
			for _, id := range n.sites {
				if _, asked := hearing.Answers[id]; !asked {
					unasked[id] = true
				}
			}
		}
		if len(unasked) == 0 {
			p.addMissing(hearing, current...)
			break
		}
		maps.Copy(hearing.Answers, p.Exchange(ctx, slices.Collect(maps.Keys(unasked)), topics...))
	}
	return hearing, context.Cause(ctx)
}

// weigh adds to a hearing the sites that some needs lack. A site keeps the first reason that was found for it.
func (p *Panel) addMissing(hearing Hearing, requirements ...requirement) {
	for _, n := range requirements {
		for _, id := range n.missingSites(hearing.Answers) {
			if _, noted := hearing.Missing[id]; !noted {
				member, _ := p.Roster.Member(id)
				hearing.Missing[id] = fmt.Sprintf("%s, which %s (%v)", member.Name, n.why, hearing.Answers[id])
			}
		}
	}
}

// Silence returns an error that names the missing sites, or nil if there are none.
func (h Hearing) Silence() error {
	if len(h.Missing) == 0 {
		return nil
	}
	phrases := slices.Sorted(maps.Values(h.Missing))
	if len(phrases) > maxNamed {
		phrases = append(phrases[:maxNamed], fmt.Sprintf("%d more", len(phrases)-maxNamed))
	}
	return fmt.Errorf("cannot hear from %s", strings.Join(phrases, "; nor from "))
}

// Verdict refuses an act if a site is missing. If the act is forced, that is only a warning. The risk is a clause that
// says what the act does to whatever those sites alone know.
func (h Hearing) Verdict(forced bool, risk string) (warnings []string, _ error) {
	silence := h.Silence()
	switch {
	case silence == nil:
		return nil, nil
	case forced:
		return []string{fmt.Sprintf("%v; %s", silence, risk)}, nil
	default:
		return nil, fmt.Errorf("%w; try again later, or give --force and accept that %s", silence, risk)
	}
}
