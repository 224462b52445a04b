package pull

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/route"
)

const (
	// maxTroubles is the most troubles that one message lists.
	maxTroubles = 3
	// rateChange is the factor by which the recent rate must differ from the average to replace it in an estimate.
	rateChange = 1.3
	// maxEstimateSeconds keeps the estimate of the time left within the range of a time.Duration.
	maxEstimateSeconds = 1e9
)

// reportProgress brings the tracker up to date. sending names the sources that are delivering.
func (p *pull) reportProgress(now time.Time, sending []string) {
	stage := Transfer
	var waiting string
	var queued bool
	if len(sending) == 0 && len(p.sections) > 0 {
		queued = p.anySource((*source).queued)
		stage, waiting = p.explainWait(now, queued)
	}
	rate := p.rateForEstimate()

	p.tracker.update(func(progress *Progress) {
		progress.Stage = stage
		progress.Waiting = waiting
		progress.Queued = queued
		progress.Sources = sending
		progress.Rate = p.rate
		progress.Left = 0
		if len(sending) > 0 && rate > 0 {
			seconds := min(float64(progress.TotalBytes-progress.Bytes)/rate, maxEstimateSeconds)
			progress.Left = time.Duration(seconds * float64(time.Second))
		}
	})
}

// explainWait returns the stage of a pull that has work and is receiving nothing, and says what it is waiting for.
func (p *pull) explainWait(now time.Time, queued bool) (stage Stage, waiting string) {
	if s := p.findSource((*source).recalling); s != nil {
		wait := units.Duration(cmp.Or(s.recall.wait, s.terms.Wait).Round(time.Second))
		return Staging, fmt.Sprintf("%s is recalling it from tape, which takes about %s a batch", s.name, wait)
	}
	troubles, _ := p.troubles()
	if queued {
		return Staging, "queued for a link" + troubles
	}

	if now.Sub(p.lastGain) <= time.Second { // The pause is too short to need an explanation.
		if len(p.history) == 0 {
			return Staging, ""
		}
		return Transfer, ""
	}
	if p.anySource(func(s *source) bool { return s.openSpans() > 0 }) {
		return Transfer, "its routes have stalled, or are serving other work first" + troubles
	}

	waiting = "waiting for a site that has the files" + troubles
	if p.expectsMore(now) {
		return Staging, waiting
	}
	return Discover, waiting
}

// rateForEstimate returns the pull's average rate, or its recent rate if that is clearly different.
func (p *pull) rateForEstimate() float64 {
	average, _ := p.history.rate(0, historyLength)
	recent, covered := p.history.rate(0, historyLength/5)
	if covered && (recent > average*rateChange || recent < average/rateChange) {
		return recent
	}
	return average
}

// troubles lists what has gone wrong with the pull's sources and routes, as " (first; second)" or as an empty string,
// for the end of a message. The fault is PathFault if any route is to blame.
func (p *pull) troubles() (string, Fault) {
	var notes []string
	fault := SourceFault
	add := func(note string, err error) {
		if len(notes) < maxTroubles && !slices.Contains(notes, note) {
			notes = append(notes, note)
		}
		if faultOf(err) == PathFault {
			fault = PathFault
		}
	}

	for _, s := range p.sources {
		refusal := protocol.RefusalOf(s.trouble)
		switch {
		case s.busy:
			add(s.name+" is busy with others", nil)
		case refusal != nil && s.holds:
			add(refusal.Reason, refusal)
		case refusal == nil && s.trouble != nil && (s.holds || s.seemsOverloaded()):
			add(s.name+": "+s.trouble.Error(), s.trouble)
		}
	}
	for _, b := range p.router.bids {
		if b.refusal != nil && p.router.tendered[route.KeyOf(b.path)] {
			add(b.refusal.Reason, b.refusal)
		}
	}

	if len(notes) == 0 {
		return "", fault
	}
	return " (" + strings.Join(notes, "; ") + ")", fault
}
