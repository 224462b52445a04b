package integrity

import (
	"cmp"
	"context"
	"fmt"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/transfer"
)

const (
	// Another site is asked for defaultChunks chunks of each dataset, unless the user names a number up to maxChunks.
	defaultChunks = 32
	maxChunks     = 4096
)

// A Request says what to verify, and how closely.
type Request struct {
	// Pattern is empty for all datasets.
	Pattern catalog.Pattern
	// Deep reads every byte, on disk and on tape. Repair replaces the damaged copies that ferry manages.
	Deep, Repair bool
	// Site names another site to check in place of this one, by asking it for Chunks random chunks of each dataset.
	Site   string
	Chunks int
}

func (r Request) check() error {
	if r.Site != "" && (r.Deep || r.Repair) || r.Site == "" && r.Chunks != 0 {
		return errkind.Invalid("another site is checked by --chunks, and only this one with --deep or --repair")
	}
	if r.Chunks < 0 || r.Chunks > maxChunks {
		return errkind.Invalid("ask for from 1 chunk to the limit of %d", maxChunks)
	}
	return nil
}

// Counters say how far a verification has come. Other goroutines may read them while it runs.
type Counters struct{ Files, BytesRead atomic.Int64 }

// A verification is one call of Verify.
type verification struct {
	*Service
	Request
	counters *Counters
	result   Result
}

// Verify checks a site's copies against the catalog. A copy at this site that is found damaged stops being served and
// counted.
func (s *Service) Verify(ctx context.Context, request Request, counters *Counters) (Result, error) {
	if err := request.check(); err != nil {
		return Result{}, err
	}

	readError := s.DB.WatchReadErrors()
	v := &verification{Service: s, Request: request, counters: counters}
	err := v.run(ctx)
	v.result.Files = counters.Files.Load()
	if failure := readError(); failure != nil { // A row that could not be read may have hidden a damaged copy.
		return v.result, failure
	}
	if err == nil && v.result.Datasets == 0 && request.Pattern != "" {
		return v.result, errkind.NotFound("%s holds none of it", cmp.Or(request.Site, "this site"))
	}
	return v.result, err
}

func (v *verification) run(ctx context.Context) error {
	if err := v.catchUp(ctx); err != nil {
		return err
	}

	checkDataset := v.checkOwnCopies
	if v.Site == "" {
		v.checkDescription(ctx, "")
	} else {
		site, err := v.findOtherSite(ctx)
		if err != nil {
			return err
		}
		checkDataset = func(ctx context.Context, name catalog.Name) error {
			v.challengeSite(ctx, site, name)
			return nil
		}
	}

	names, err := kv.Collect(v.Catalog.Names(v.Pattern, nil))
	if err != nil {
		return err
	}
	for _, name := range names {
		if err := checkDataset(ctx, name); err != nil {
			return err
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	return nil
}

// catchUp checks the request's pattern, and fetches the records of the datasets that it could match.
func (v *verification) catchUp(ctx context.Context) error {
	name, err := catalog.ParseName(string(v.Pattern))
	if err != nil {
		v.Pattern, err = v.Lookup.SyncPattern(ctx, cmp.Or(v.Pattern, "*"))
		return err
	}

	if v.Repair {
		if err := v.releaseWithheld(ctx, name); err != nil {
			return err
		}
	}
	if _, err := v.Lookup.Dataset(ctx, name); err != nil {
		return err
	}
	if v.Site != "" {
		return v.Access.SelfMayRead(name)
	}
	return nil
}

// findOtherSite returns the site that the request names, once that has answered a ping.
func (v *verification) findOtherSite(ctx context.Context) (peer.ID, error) {
	site, err := v.Peers.Find(ctx, v.Site)
	if err != nil {
		return "", err
	}
	if site.Subject == v.Ledger.SelfID() {
		return "", errkind.Invalid("%s is this site; check it with --deep", v.Site)
	}
	if _, err := v.Peers.Ping(ctx, site.Subject); err != nil {
		return "", fmt.Errorf("%s does not answer: %w", v.Site, err)
	}
	return site.Subject, nil
}

// challengeSite asks another site for random chunks of a dataset, if this node may read the dataset.
func (v *verification) challengeSite(ctx context.Context, site peer.ID, name catalog.Name) {
	if v.Access.SelfMayRead(name) != nil {
		return
	}
	answers, err := v.Challenge(ctx, transfer.Challenge{
		Dataset:   name,
		Site:      site,
		Chunks:    cmp.Or(v.Chunks, defaultChunks),
		Requester: transfer.Requester{Group: v.Access.DefaultGroup(name)},
	})
	if err != nil {
		v.result.Datasets++
		v.result.add(Finding{Dataset: name, Verdict: Unchecked, Note: err.Error()})
		return
	}

	if len(answers) > 0 {
		v.result.Datasets++
	}
	for _, answer := range answers {
		v.counters.Files.Add(1)
		v.result.Bytes = v.counters.BytesRead.Add(answer.Length)
		if !answer.Right {
			note := fmt.Sprintf("at byte %d; run `ferry verify --deep --repair` there", answer.Offset)
			v.result.add(Finding{Dataset: name, Path: answer.Path, Verdict: Wrong, Note: note})
		}
	}
}

// checkOwnCopies checks this site's copies of a dataset, on tape and on disk.
func (v *verification) checkOwnCopies(ctx context.Context, name catalog.Name) error {
	var damagedOnTape []tapeDamage
	if v.mayBeOnTape(name) {
		damagedOnTape = v.checkTape(ctx, name)
	}

	lookForUncounted := v.mayHaveUncounted(name)
	onDisk := lookForUncounted || v.Copies.HasHeld(name)
	if onDisk || v.Archive.Has(name) {
		v.result.Datasets++
	}
	if onDisk {
		if err := v.checkDisk(ctx, name); err != nil {
			return err
		}
	}
	if lookForUncounted {
		recovered, err := v.adoptFiles(ctx, name, v.result.add)
		v.result.Recovered += recovered
		if err != nil {
			return err
		}
	}

	v.checkDescription(ctx, name)
	// The tape is repaired last, because it is written from the copies on disk.
	v.reportTapeDamage(ctx, name, damagedOnTape)
	return nil
}

// releaseWithheld recovers a dataset in spite of its lost records. A repair that names the dataset asks for that.
func (v *verification) releaseWithheld(ctx context.Context, name catalog.Name) error {
	released, err := v.Description.Release(ctx, name)
	if released && err == nil {
		note := "it was recovered without a record that may have restricted it; check `ferry readers` now"
		v.result.add(Finding{Dataset: name, Verdict: Missing, Note: note, Repaired: true})
	}
	return err
}

// checkDescription has a deep check read the storage root's copy of a dataset's records. With an empty name, it reads
// the copy of the records about members.
func (v *verification) checkDescription(ctx context.Context, name catalog.Name) {
	if !v.Deep || !v.Ledger.Self().IsSite() || v.Root.Online() != nil {
		return
	}
	repaired, err := v.Description.Verify(ctx, name)
	switch {
	case err != nil:
		note := "the storage root's copy of the catalog cannot be checked or written: " + err.Error()
		v.result.add(Finding{Dataset: name, Verdict: Unchecked, Note: note})
	case repaired:
		note := "the storage root's copy of the catalog was damaged, and has been written again"
		v.result.add(Finding{Dataset: name, Verdict: Rotten, Note: note, Repaired: true})
	}
}
