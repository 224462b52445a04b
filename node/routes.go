package node

import (
	"context"
	"io"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node/internal/access"
)

// The inputs of the routes that have no body.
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

// These fit a method to its route.

func plain[Out any](call func() Out) func(context.Context, none) (Out, error) {
	return func(context.Context, none) (Out, error) { return call(), nil }
}

func bare[Out any](call func(context.Context) (Out, error)) func(context.Context, none) (Out, error) {
	return func(ctx context.Context, _ none) (Out, error) { return call(ctx) }
}

func onDataset[Out any](call func(context.Context, catalog.Name) (Out, error)) func(context.Context, byDataset) (Out, error) {
	return func(ctx context.Context, in byDataset) (Out, error) { return call(ctx, in.Dataset) }
}

func onSite[Out any](call func(context.Context, string) (Out, error)) func(context.Context, bySite) (Out, error) {
	return func(ctx context.Context, in bySite) (Out, error) { return call(ctx, in.Site) }
}

func onJob(call func(context.Context, JobID) (Job, error)) func(context.Context, byJob) (Job, error) {
	return func(ctx context.Context, in byJob) (Job, error) { return call(ctx, in.Job) }
}

func allRoutes(n *Node) map[access.Audience][]route {
	return map[access.Audience][]route{

		access.ForMembers:   append(meshRoutes(n), catalogRoutes(n)...),
		access.ForSite:      siteRoutes(n),
		access.ForOperators: append(dataRoutes(n), controlRoutes(n)...),

		access.ForOwner: {
			live("POST /v1/clean", "Delete originals that are safe", n.Clean),
			one("POST /v1/release", "Publish the files that are registered", n.Release),
			one("POST /v1/tokens", "Make a token", n.Token),
			one("POST /v1/root", "Mark a new storage root", bare(n.RenewRoot)),
			one("POST /v1/reload", "Read ferry.toml again", bare(n.Reload)),
			raw("GET /v1/backup", "Back the home up, with its key", func(ctx context.Context, w io.Writer, _ none) error { return n.Backup(ctx, w) }),
		},
	}
}

func meshRoutes(n *Node) []route {
	return []route{
		raw("GET /v1/openapi.json", "This document", func(_ context.Context, w io.Writer, _ none) error {
			_, err := w.Write(describeAPI(n).Lines())
			return err
		}),
		list("GET /v1/sites", "List the members, and ask each whether it is online", bare(n.Sites)),
		one("GET /v1/map", "The sites and their links, as they were a moment ago", plain(n.Map)),
		one("POST /v1/sites/{site}/ping", "Measure the round trip to a member", onSite(n.Ping)),
		each("GET /v1/rules", "List the rules, and ask the sites how each stands", func(ctx context.Context, in page) seq[Rule] {
			rules, err := n.Rules(ctx)
			return paged(in, func(r Rule) RuleID { return r.ID }, rules, err)
		}),
		each("GET /v1/rules/{rule}/placements", "How a rule stands for each dataset", func(ctx context.Context, in byRule) seq[Placement] { return n.Placements(ctx, in.Rule) }),
		list("POST /v1/census", "Ask every site how much it has of some datasets", n.Census),
	}
}

func catalogRoutes(n *Node) []route {
	type datasets struct {
		byPattern
		Where     string `query:"where"`
		Withdrawn bool   `query:"withdrawn"`
		page
	}
	type atRisk struct {
		byPattern
		Where string `query:"where"`
		page
	}
	type files struct {
		byDataset
		Version catalog.Version `query:"version"`
		Where   string          `query:"where"`
		Include []string        `query:"include"`
		Exclude []string        `query:"exclude"`
		page
	}
	type folder struct {
		byPath
		page
	}
	type content struct {
		byPath
		Version catalog.Version `query:"version"`
		BLAKE3  string          `query:"blake3"`
		Offset  int64           `query:"offset"`
		Length  *int64          `query:"length"`
	}
	type replicas struct {
		byDataset
		Paths []Path `query:"path"`
	}
	type log struct {
		byDataset
		page
	}
	type diff struct {
		byDataset
		From catalog.Version `query:"from"`
		To   catalog.Version `query:"to"`
	}
	return []route{
		list("GET /v1/scopes", "List the scopes", bare(n.Scopes)),
		each("GET /v1/datasets", "List datasets, by name", func(ctx context.Context, in datasets) seq[catalog.Dataset] {
			return atMost(in.Limit, n.Datasets(ctx, DatasetQuery{in.Pattern, in.Where, in.Withdrawn, catalog.Name(in.After)}))
		}),
		each("GET /v1/at-risk", "List datasets with no copy in reach, or one", func(ctx context.Context, in atRisk) seq[DatasetAtRisk] {
			return atMost(in.Limit, n.AtRisk(ctx, DatasetQuery{Pattern: in.Pattern, Where: in.Where, After: catalog.Name(in.After)}))
		}),
		each("GET /v1/files", "List a dataset's files, by path", func(ctx context.Context, in files) seq[File] {
			return atMost(in.Limit, n.Files(ctx, FilesOptions{in.Dataset, in.Version, Choice{Include: in.Include, Exclude: in.Exclude, Where: in.Where}, Path(in.After)}))
		}),
		one("GET /v1/entry", "Describe one file or folder", func(ctx context.Context, in byPath) (Entry, error) { return n.Stat(ctx, in.Dataset, in.Path) }),
		each("GET /v1/folder", "List what lies directly in a folder", func(ctx context.Context, in folder) seq[Entry] {
			return atMost(in.Limit, n.Folder(ctx, in.Dataset, in.Path, Path(in.After)))
		}),
		raw("GET /v1/content", "Read verified bytes of a file", func(ctx context.Context, w io.Writer, in content) error {
			return n.Cat(ctx, w, CatOptions{in.Dataset, in.Version, in.Path, in.BLAKE3, in.Offset, in.Length})
		}),
		list("GET /v1/replicas", "Ask the holders what they have, and where", func(ctx context.Context, in replicas) ([]Replica, error) {
			return n.Locate(ctx, LocateOptions{in.Dataset, in.Paths})
		}),
		list("POST /v1/locate", "The same, for a long list of files", n.Locate),
		each("GET /v1/log", "List a dataset's publications, the latest first", func(ctx context.Context, in log) seq[Publication] {
			all, err := n.Log(ctx, in.Dataset)
			return paged(in.page, func(p Publication) catalog.Version { return p.Version }, all, err)
		}),
		list("GET /v1/diff", "Compare two versions", func(ctx context.Context, in diff) ([]Difference, error) {
			return n.Diff(ctx, in.Dataset, in.From, in.To)
		}),
		each("GET /v1/conflicts", "List what concurrent publications disagree on", func(ctx context.Context, in byDataset) seq[Contender] { return n.Conflicts(ctx, in.Dataset) }),
		each("GET /v1/voided", "List the files of void publications", func(ctx context.Context, in byPattern) seq[VoidedFile] {
			return n.Voided(ctx, in.Pattern)
		}),
		one("GET /v1/readers", "Who may read a dataset", onDataset(n.Readers)),
	}
}

func siteRoutes(n *Node) []route {
	type jobs struct {
		Site  string   `query:"site"`
		State JobState `query:"state"`
		page
	}
	type jobFiles struct {
		byJob
		State FileState `query:"state"`
		page
	}
	type why struct {
		Subject string `query:"subject"`
	}
	type transfers struct {
		byPattern
		Site    string        `query:"site"`
		By      string        `query:"by"`
		Group   string        `query:"group"`
		Job     string        `query:"job"`
		Outcome Outcome       `query:"outcome"`
		Since   time.Duration `query:"since_ns"`
		Limit   int           `query:"limit"`
	}
	return []route{
		one("GET /v1/status", "What this site knows of itself", plain(n.Status)),
		list("GET /v1/doctor", "Check the site and its machine", bare(n.Doctor)),
		live("GET /v1/events", "Follow what happens", func(ctx context.Context, _ none) seq[Event] { return n.Events(ctx) }),
		list("GET /v1/links", "List this site's links", plain(n.Links)),
		one("GET /v1/settings", "The settings in force", plain(n.Settings)),
		one("GET /v1/retirement", "How far retiring has come", plain(n.Retirement)),
		one("GET /v1/why", "Explain a dataset, a job or a rule", func(ctx context.Context, in why) (Explanation, error) { return n.Why(ctx, in.Subject) }),
		each("GET /v1/transfers", "List transfers, the latest first", func(ctx context.Context, in transfers) seq[Transfer] {
			return n.Transfers(ctx, TransferQuery{in.Pattern, in.Site, in.By, in.Group, in.Job, in.Outcome, in.Since, in.Limit})
		}),
		each("GET /v1/jobs", "List jobs, the oldest first", func(ctx context.Context, in jobs) seq[Job] {
			all, err := n.Jobs(ctx, JobQuery{in.Site, in.State})
			return paged(in.page, func(j Job) JobID { return j.ID }, all, err)
		}),
		one("GET /v1/jobs/{job}", "Describe a job", onJob(n.Job)),
		each("GET /v1/jobs/{job}/files", "List a job's files, by path", func(ctx context.Context, in jobFiles) seq[JobFile] {
			return n.JobFiles(ctx, in.Job, FileQuery{in.State, Path(in.After), in.Limit})
		}),
		each("GET /v1/registers", "List what is registered and not released", func(context.Context, none) seq[catalog.Register] { return n.Registers() }),
		each("GET /v1/registers/files", "List the files of a register", func(_ context.Context, in byDataset) seq[File] { return n.Registered(in.Dataset) }),
		each("GET /v1/aside", "List what has been set aside", func(_ context.Context, in byPattern) seq[Aside] { return n.Asides(in.Pattern) }),
	}
}

func dataRoutes(n *Node) []route {
	intake := func(call func(context.Context, PublishOptions) (PublishResult, error)) func(context.Context, PublishOptions, func(Progress)) (PublishResult, error) {
		return func(ctx context.Context, o PublishOptions, progress func(Progress)) (PublishResult, error) {
			o.Progress = progress
			return call(ctx, o)
		}
	}
	return []route{
		followed("POST /v1/publish", "Publish files", intake(n.Publish)),
		followed("POST /v1/registers", "Hash files, and keep them private until they are released", intake(n.Register)),
		one("DELETE /v1/registers", "Forget the files that are registered", onDataset(n.Discard)),
		live("POST /v1/watch", "Publish files as they are completed", n.Watch),
		one("POST /v1/attrs", "Correct attributes", n.SetAttrs),
		one("POST /v1/withdraw", "Take files out of a dataset", n.Withdraw),
		one("POST /v1/close", "End a dataset for good", n.CloseDataset),
		one("POST /v1/mend", "Write off publications whose lists of files are lost", n.Mend),
		one("POST /v1/recover", "Publish the files of void publications again", n.Recover),
		one("POST /v1/readers", "Change who may read a dataset", n.SetReaders),
		one("POST /v1/destroy", "Order a dataset destroyed, or call that off", n.Destroy),
		one("POST /v1/destructions", "The same, with the sites that were not reached", n.DestroyAndReport),
		one("DELETE /v1/replicas", "Drop this site's replica", onDataset(n.Drop)),
		one("POST /v1/aside/purge", "Delete what has been set aside", n.Purge),
		followed("POST /v1/adopt", "Count files that came by other means", func(ctx context.Context, o AdoptOptions, progress func(Progress)) (PublishResult, error) {
			o.Progress = progress
			return n.Adopt(ctx, o)
		}),
		followed("POST /v1/verify", "Check disks against the catalog", func(ctx context.Context, o VerifyOptions, progress func(Progress)) (VerifyResult, error) {
			o.Progress = progress
			return n.Verify(ctx, o)
		}),
		followed("POST /v1/get", "Make a plain copy", func(ctx context.Context, o GetOptions, progress func(Progress)) (GetResult, error) {
			o.Progress = progress
			return n.Get(ctx, o)
		}),
	}
}

func controlRoutes(n *Node) []route {
	type subscription struct {
		byPattern
		Where string `query:"where"`
	}
	retire := func(on bool) func(context.Context, none) (Retirement, error) {
		return func(ctx context.Context, _ none) (Retirement, error) { return n.Retire(ctx, on) }
	}
	return []route{
		one("POST /v1/invites", "Make an invite", n.Invite),
		one("POST /v1/grants", "Change or renew a membership", n.Grant),
		one("POST /v1/sites/{site}/revoke", "End a membership", onSite(n.Revoke)),
		one("POST /v1/revocations", "The same, with options and with the datasets that only it holds", n.RevokeAndReport),
		one("POST /v1/links", "Change this site's side of a link", n.SetLink),
		one("POST /v1/settings", "Change settings", n.Configure),
		one("POST /v1/retirement", "Begin to retire this site", retire(true)),
		one("DELETE /v1/retirement", "Call that off", retire(false)),
		one("POST /v1/rules", "Add a rule", n.AddRule),
		live("POST /v1/rules/plan", "Show what a rule would move", n.PlanRule),
		one("DELETE /v1/rules/{rule}", "Remove a rule", func(ctx context.Context, in byRule) (Rule, error) { return n.RemoveRule(ctx, in.Rule) }),
		one("POST /v1/jobs", "Order a replica", n.Replicate),
		one("POST /v1/jobs/{job}/suspend", "Stop the work on a job", onJob(n.SuspendJob)),
		one("POST /v1/jobs/{job}/resume", "Let it go on", onJob(n.ResumeJob)),
		one("POST /v1/jobs/{job}/cancel", "End a job", onJob(n.CancelJob)),
		one("POST /v1/jobs/{job}/retry", "Try at once what a job lacks", onJob(n.RetryJob)),
		followed("POST /v1/jobs/{job}/wait", "Follow a job until it ends or is stuck", func(ctx context.Context, in byJob, progress func(Progress)) (Job, error) {
			return n.WaitJob(ctx, in.Job, progress)
		}),
		one("POST /v1/subscriptions", "Subscribe", func(ctx context.Context, s Subscription) (Subscription, error) {
			return s, n.Subscribe(ctx, s)
		}),
		one("DELETE /v1/subscriptions", "Unsubscribe", func(ctx context.Context, in subscription) (none, error) {
			return none{}, n.Unsubscribe(ctx, in.Pattern, in.Where)
		}),
		followed("POST /v1/subscriptions/wait", "Wait for the subscribed datasets", func(ctx context.Context, in byPattern, progress func(Progress)) (none, error) {
			return none{}, n.WaitSubscribed(ctx, in.Pattern, progress)
		}),
	}
}
