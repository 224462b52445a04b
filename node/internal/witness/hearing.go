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

// A quorum says how many of a requirement's sites must answer.
type quorum int

const (
	// all means that every site must answer.
	all quorum = iota
	// half means that at least half of the sites must answer. With this node, they then outnumber the silent sites.
	half
	// none means that the sites are asked, but that no answer is required.
	none
)

// A requirement says which sites to ask before an act, and how many of those sites must answer.
type requirement struct {
	sites  []peer.ID
	quorum quorum
	// why is the reason for asking. It completes a sentence that starts with a site's name, as in "holds cms:run".
	why string
}

// missingSites returns the sites that did not answer, or nil if enough sites answered to meet the requirement.
func (n requirement) missingSites(answers Answers) []peer.ID {
	silent := slices.DeleteFunc(slices.Clone(n.sites), answers.Heard)
	if n.quorum == none || n.quorum == half && 2*len(silent) <= len(n.sites) {
		return nil
	}
	return silent
}

// A Hearing is the outcome of asking other members for their records before one act.
type Hearing struct {
	Answers
	// Missing has the sites that had to answer and did not. Each value is a phrase that names the site and says why.
	Missing map[peer.ID]string
}

// hear exchanges records with every site that the requirements name. The new records may reveal more members, rules or
// readers, so hear works out the requirements again, and repeats until they name no site that has not been asked.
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

// addMissing adds the silent sites of each unmet requirement to hearing.Missing. A site that is there already keeps its
// earlier reason.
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

// Verdict returns an error that refuses the act, if any site is missing. If the act is forced, it returns a warning
// instead. risk is a clause for both messages: it says what the act would do to records that only the missing sites
// have.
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
