package node

import (
	"context"
	"io"
	"time"

	"github.com/ferrymesh/ferry/catalog"
)

// This file adapts the methods of [Node] to the signatures that the route constructors take.

// These types are inputs that several routes share. A "query" tag binds a field to a query parameter, and a "path" tag
// binds it to a wildcard in the route's pattern.
type (
	byDataset struct {
		Dataset catalog.Name `query:"dataset"`
	}
	byPattern struct {
		Pattern catalog.Pattern `query:"pattern"`
	}
	byPath struct {
		byDataset
		Path Path `query:"path"`
	}
	bySite struct {
		Site string `path:"site"`
	}
	byJob struct {
		Job JobID `path:"job"`
	}
	byRule struct {
		Rule RuleID `path:"rule"`
	}
)

// fromGetter adapts a method that takes no arguments and cannot fail.
func fromGetter[Out any](call func() Out) routeFunc[none, Out] {
	return func(context.Context, none) (Out, error) { return call(), nil }
}

// withoutInput adapts a method that takes only a context.
func withoutInput[Out any](call func(context.Context) (Out, error)) routeFunc[none, Out] {
	return func(ctx context.Context, _ none) (Out, error) { return call(ctx) }
}

// withDataset adapts a method that takes a dataset's name, which comes from the query.
func withDataset[Out any](call routeFunc[catalog.Name, Out]) routeFunc[byDataset, Out] {
	return func(ctx context.Context, in byDataset) (Out, error) { return call(ctx, in.Dataset) }
}

// withSite adapts a method that takes a site's name, which comes from the path.
func withSite[Out any](call routeFunc[string, Out]) routeFunc[bySite, Out] {
	return func(ctx context.Context, in bySite) (Out, error) { return call(ctx, in.Site) }
}

// withJob adapts a method that takes a job's ID, which comes from the path.
func withJob(call routeFunc[JobID, Job]) routeFunc[byJob, Job] {
	return func(ctx context.Context, in byJob) (Job, error) { return call(ctx, in.Job) }
}

// routeHandlers has a method for each route that needs an adapter of its own. The methods are in the order of the
// routes in routes.go.
type routeHandlers struct{ node *Node }

func (h routeHandlers) openAPI(_ context.Context, w io.Writer, _ none) error {
	_, err := w.Write(describeAPI(h.node).Lines())
	return err
}

func (h routeHandlers) rules(ctx context.Context, in page) seq[Rule] {
	all, err := h.node.Rules(ctx)
	return paged(in, func(r Rule) RuleID { return r.ID }, all, err)
}

func (h routeHandlers) placements(ctx context.Context, in byRule) seq[Placement] {
	return h.node.Placements(ctx, in.Rule)
}

type datasetsParams struct {
	byPattern
	Where     string `query:"where"`
	Withdrawn bool   `query:"withdrawn"`
	page
}

func (h routeHandlers) datasets(ctx context.Context, in datasetsParams) seq[catalog.Dataset] {
	query := DatasetQuery{Pattern: in.Pattern, Where: in.Where, Withdrawn: in.Withdrawn, After: catalog.Name(in.After)}
	return atMost(in.Limit, h.node.Datasets(ctx, query))
}

type atRiskParams struct {
	byPattern
	Where string `query:"where"`
	page
}

func (h routeHandlers) atRisk(ctx context.Context, in atRiskParams) seq[DatasetAtRisk] {
	query := DatasetQuery{Pattern: in.Pattern, Where: in.Where, After: catalog.Name(in.After)}
	return atMost(in.Limit, h.node.AtRisk(ctx, query))
}

type filesParams struct {
	byDataset
	Version catalog.Version `query:"version"`
	Where   string          `query:"where"`
	Include []string        `query:"include"`
	Exclude []string        `query:"exclude"`
	page
}

func (h routeHandlers) files(ctx context.Context, in filesParams) seq[File] {
	options := FilesOptions{
		Dataset: in.Dataset,
		Version: in.Version,
		Choice:  Choice{Include: in.Include, Exclude: in.Exclude, Where: in.Where},
		After:   Path(in.After),
	}
	return atMost(in.Limit, h.node.Files(ctx, options))
}

func (h routeHandlers) entry(ctx context.Context, in byPath) (Entry, error) {
	return h.node.Stat(ctx, in.Dataset, in.Path)
}

type folderParams struct {
	byPath
	page
}

func (h routeHandlers) folder(ctx context.Context, in folderParams) seq[Entry] {
	return atMost(in.Limit, h.node.Folder(ctx, in.Dataset, in.Path, Path(in.After)))
}

type contentParams struct {
	byPath
	Version catalog.Version `query:"version"`
	BLAKE3  string          `query:"blake3"`
	Offset  int64           `query:"offset"`
	Length  *int64          `query:"length"`
}

func (h routeHandlers) content(ctx context.Context, w io.Writer, in contentParams) error {
	return h.node.Cat(ctx, w, CatOptions{
		Dataset: in.Dataset,
		Version: in.Version,
		Path:    in.Path,
		BLAKE3:  in.BLAKE3,
		Offset:  in.Offset,
		Length:  in.Length,
	})
}

type replicasParams struct {
	byDataset
	Paths []Path `query:"path"`
}

func (h routeHandlers) replicas(ctx context.Context, in replicasParams) ([]Replica, error) {
	return h.node.Locate(ctx, LocateOptions{Dataset: in.Dataset, Files: in.Paths})
}

type logParams struct {
	byDataset
	page
}

func (h routeHandlers) log(ctx context.Context, in logParams) seq[Publication] {
	all, err := h.node.Log(ctx, in.Dataset)
	return paged(in.page, func(p Publication) catalog.Version { return p.Version }, all, err)
}

type diffParams struct {
	byDataset
	From catalog.Version `query:"from"`
	To   catalog.Version `query:"to"`
}

func (h routeHandlers) diff(ctx context.Context, in diffParams) ([]Difference, error) {
	return h.node.Diff(ctx, in.Dataset, in.From, in.To)
}

func (h routeHandlers) conflicts(ctx context.Context, in byDataset) seq[Contender] {
	return h.node.Conflicts(ctx, in.Dataset)
}

func (h routeHandlers) voided(ctx context.Context, in byPattern) seq[VoidedFile] {
	return h.node.Voided(ctx, in.Pattern)
}

func (h routeHandlers) events(ctx context.Context, _ none) seq[Event] {
	return h.node.Events(ctx)
}

type whyParams struct {
	Subject string `query:"subject"`
}

func (h routeHandlers) why(ctx context.Context, in whyParams) (Explanation, error) {
	return h.node.Why(ctx, in.Subject)
}

type transfersParams struct {
	byPattern
	Site    string        `query:"site"`
	By      string        `query:"by"`
	Group   string        `query:"group"`
	Job     string        `query:"job"`
	Outcome Outcome       `query:"outcome"`
	Since   time.Duration `query:"since_ns"`
	Limit   int           `query:"limit"`
}

func (h routeHandlers) transfers(ctx context.Context, in transfersParams) seq[Transfer] {
	return h.node.Transfers(ctx, TransferQuery{
		Pattern: in.Pattern,
		Site:    in.Site,
		By:      in.By,
		Group:   in.Group,
		Job:     in.Job,
		Outcome: in.Outcome,
		Since:   in.Since,
		Limit:   in.Limit,
	})
}

type jobsParams struct {
	Site  string   `query:"site"`
	State JobState `query:"state"`
	page
}

func (h routeHandlers) jobs(ctx context.Context, in jobsParams) seq[Job] {
	all, err := h.node.Jobs(ctx, JobQuery{Site: in.Site, State: in.State})
	return paged(in.page, func(j Job) JobID { return j.ID }, all, err)
}

type jobFilesParams struct {
	byJob
	State FileState `query:"state"`
	page
}

func (h routeHandlers) jobFiles(ctx context.Context, in jobFilesParams) seq[JobFile] {
	return h.node.JobFiles(ctx, in.Job, FileQuery{State: in.State, After: Path(in.After), Limit: in.Limit})
}

func (h routeHandlers) registers(context.Context, none) seq[catalog.Register] {
	return h.node.Registers()
}

func (h routeHandlers) registeredFiles(_ context.Context, in byDataset) seq[File] {
	return h.node.Registered(in.Dataset)
}

func (h routeHandlers) asides(_ context.Context, in byPattern) seq[Aside] {
	return h.node.Asides(in.Pattern)
}

func (h routeHandlers) publish(ctx context.Context, o PublishOptions, progress func(Progress)) (PublishResult, error) {
	o.Progress = progress
	return h.node.Publish(ctx, o)
}

func (h routeHandlers) register(ctx context.Context, o PublishOptions, progress func(Progress)) (PublishResult, error) {
	o.Progress = progress
	return h.node.Register(ctx, o)
}

func (h routeHandlers) adopt(ctx context.Context, o AdoptOptions, progress func(Progress)) (PublishResult, error) {
	o.Progress = progress
	return h.node.Adopt(ctx, o)
}

func (h routeHandlers) verify(ctx context.Context, o VerifyOptions, progress func(Progress)) (VerifyResult, error) {
	o.Progress = progress
	return h.node.Verify(ctx, o)
}

func (h routeHandlers) get(ctx context.Context, o GetOptions, progress func(Progress)) (GetResult, error) {
	o.Progress = progress
	return h.node.Get(ctx, o)
}

func (h routeHandlers) beginRetirement(ctx context.Context, _ none) (Retirement, error) {
	return h.node.Retire(ctx, true)
}

func (h routeHandlers) cancelRetirement(ctx context.Context, _ none) (Retirement, error) {
	return h.node.Retire(ctx, false)
}

func (h routeHandlers) removeRule(ctx context.Context, in byRule) (Rule, error) {
	return h.node.RemoveRule(ctx, in.Rule)
}

func (h routeHandlers) waitJob(ctx context.Context, in byJob, progress func(Progress)) (Job, error) {
	return h.node.WaitJob(ctx, in.Job, progress)
}

func (h routeHandlers) subscribe(ctx context.Context, s Subscription) (Subscription, error) {
	return s, h.node.Subscribe(ctx, s)
}

type unsubscribeParams struct {
	byPattern
	Where string `query:"where"`
}

func (h routeHandlers) unsubscribe(ctx context.Context, in unsubscribeParams) (none, error) {
	return none{}, h.node.Unsubscribe(ctx, in.Pattern, in.Where)
}

func (h routeHandlers) waitSubscribed(ctx context.Context, in byPattern, progress func(Progress)) (none, error) {
	return none{}, h.node.WaitSubscribed(ctx, in.Pattern, progress)
}

func (h routeHandlers) backup(ctx context.Context, w io.Writer, _ none) error {
	return h.node.Backup(ctx, w)
}
