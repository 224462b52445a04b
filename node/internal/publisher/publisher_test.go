package publisher_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/node/internal/sitetest"
)

const run catalog.Name = "cern:run"

func newSite(t *testing.T) *sitetest.Site { return sitetest.Found(t, sitetest.Config{Name: "cern"}) }

// optionsFor writes files into a new folder, and returns the options that publish that folder into the dataset run.
func optionsFor(t *testing.T, files sitetest.Files) node.PublishOptions {
	return node.PublishOptions{Dataset: run, Paths: []node.Path{node.Path(sitetest.NewFolder(t, files))}}
}

func TestAWatchPublishesSettledFilesUntilTheDatasetIsClosed(t *testing.T) {
	cern := newSite(t)
	options := optionsFor(t, sitetest.Files{"first": "1", "second.tmp": "2"})
	options.Settle = time.Millisecond
	options.Attrs = map[string]string{"quality": "unknown"}
	folder := string(options.Paths[0])

	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	next, stop := iter.Pull2(cern.Watch(ctx, options))
	defer stop()

	_, err, _ := next()
	check.OK(t, err)
	check.Equal(t, cern.Paths(run), []string{"first"})

	// The watch must not undo a correction of the attributes that it has set.
	corrected := map[string]string{"quality": "good"}
	check.Must(cern.SetAttrs(ctx, node.AttrOptions{Dataset: run, Attrs: corrected}))
	check.OK(t, os.Rename(filepath.Join(folder, "second.tmp"), filepath.Join(folder, "second")))
	result, err, _ := next()
	check.OK(t, err)
	check.Equal(t, result.Attrs, corrected)
	check.Equal(t, cern.Paths(run), []string{"first", "second"})

	check.Must(cern.CloseDataset(ctx, node.CloseOptions{Dataset: run}))
	sitetest.Write(t, folder, sitetest.Files{"late": "3"})
	_, err, _ = next()
	check.Fails(t, err, "closed")
}

func TestRegisteredFilesStayPrivateUntilTheyAreReleased(t *testing.T) {
	cern := newSite(t)
	check.Must(cern.Register(t.Context(), optionsFor(t, sitetest.Files{"discarded": "0"})))
	check.Equal(t, check.Must(cern.Discard(t.Context(), run)).Files, 1)

	check.Must(cern.Register(t.Context(), optionsFor(t, sitetest.Files{"a": "1"})))
	check.Equal(t, check.Must(cern.Register(t.Context(), optionsFor(t, sitetest.Files{"b": "2"}))).Files, 2)
	check.Equal(t, len(check.All(t, cern.Datasets(t.Context(), node.DatasetQuery{}))), 0)

	check.Must(cern.Release(t.Context(), node.ReleaseOptions{Dataset: run}))
	check.Equal(t, cern.Paths(run), []string{"a", "b"})
	check.Equal(t, len(check.Must(cern.Log(t.Context(), run))), 1)

	_, err := cern.Release(t.Context(), node.ReleaseOptions{Dataset: run})
	check.Fails(t, err, "no files are registered")
}

func TestAFileThatDisagreesWithAListingIsNotPublished(t *testing.T) {
	cern := newSite(t)
	options := optionsFor(t, sitetest.Files{"good": "1", "bad": "2", "unlisted": "3"})
	sumOfGood := fmt.Sprintf("sha256:%x", sha256.Sum256([]byte("1")))

	options.Check = []node.Checksum{{Path: "other", Sum: sumOfGood}}
	_, err := cern.Publish(t.Context(), options)
	check.Fails(t, err, "the listing names none of the files")

	options.Check = []node.Checksum{{Path: "good", Sum: sumOfGood}, {Path: "bad", Sum: sumOfGood}}
	result := check.Must(cern.Publish(t.Context(), options))
	check.Equal(t, result.Failed, 1)
	check.Equal(t, result.Warnings, []string{"the listing says nothing of 1 file"})
	check.Equal(t, cern.Paths(run), []string{"good", "unlisted"})
}

func TestSetAttrsAndWithdrawChangeOnlyTheChosenFiles(t *testing.T) {
	cern := newSite(t)
	cern.PublishInPlace(run, sitetest.Files{"raw/a": "1", "raw/b": "2", "rawest": "3"})
	rawFolder := node.Choice{Files: []node.Path{"raw"}}

	tag := node.AttrOptions{Dataset: run, Choice: rawFolder}
	tag.EachFile = map[string]string{"tier": "raw"}
	check.Equal(t, check.Must(cern.SetAttrs(t.Context(), tag)).Amended, 2)
	again := check.Must(cern.SetAttrs(t.Context(), tag))
	check.That(t, again.Amended == 0 && again.Unchanged == 2, "the same attributes again: %+v", again)

	result := check.Must(cern.Withdraw(t.Context(), node.WithdrawOptions{Dataset: run, Choice: rawFolder}))
	check.That(t, result.Removed == 2 && !result.Withdrawn, "result: %+v", result)
	check.Equal(t, cern.Paths(run), []string{"rawest"})

	_, err := cern.Withdraw(t.Context(), node.WithdrawOptions{Dataset: run, Choice: rawFolder})
	check.Fails(t, err, `it has no file "raw"`)
}

func TestALaterPublicationKeepsTheReaders(t *testing.T) {
	cern := newSite(t)
	options := optionsFor(t, sitetest.Files{"a": "1"})
	options.Readers = []string{"cms"}
	result := check.Must(cern.Publish(t.Context(), options))
	check.Equal(t, result.Warnings, []string{"cms is taken for a group, and no member is in it yet"})

	result = check.Must(cern.Publish(t.Context(), optionsFor(t, sitetest.Files{"b": "2"})))
	check.That(t, result.Restricted, "the dataset is open to all again")
	check.Equal(t, check.Must(cern.Readers(t.Context(), run)).Groups, []string{"cms"})
}

func TestASiteChangesNothingInAnotherScope(t *testing.T) {
	cern := newSite(t)
	fnal := cern.Join(sitetest.Config{Name: "fnal"})
	cern.PublishInPlace(run, sitetest.Files{"a": "1"})
	ctx := t.Context()

	refusals := map[string]error{}
	_, refusals["publish"] = fnal.Publish(ctx, optionsFor(t, sitetest.Files{"b": "2"}))
	_, refusals["register"] = fnal.Register(ctx, optionsFor(t, sitetest.Files{"b": "2"}))
	_, refusals["release"] = fnal.Release(ctx, node.ReleaseOptions{Dataset: run})
	_, refusals["withdraw"] = fnal.Withdraw(ctx, node.WithdrawOptions{Dataset: run, All: true})
	_, refusals["close"] = fnal.CloseDataset(ctx, node.CloseOptions{Dataset: run})
	_, refusals["recover"] = fnal.Recover(ctx, node.RecoverOptions{Dataset: run})
	_, refusals["readers"] = fnal.SetReaders(ctx, node.ReaderOptions{Dataset: run, Set: &[]string{"fnal"}})
	for call, err := range refusals {
		check.That(t, errors.Is(err, node.ErrDenied), "%s: %v", call, err)
	}
}
