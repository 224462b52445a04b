package node

import "github.com/ferrymesh/ferry/node/internal/access"

// This file lists the routes of the HTTP API. Each line has a pattern, the summary for docs/openapi.json, and the
// function that does the work. The constructor, from respond.go, decides the form of the response. The function is a
// method of [Node] where the signature fits, and otherwise comes from route_handlers.go.
//
// After changing a route, run `go test ./node -run OpenAPI -update`. A new route also needs a row in the table in
// access_test.go.

// allRoutes returns every route, grouped by the audience that may call it over the HTTP port.
func allRoutes(n *Node) map[access.Audience][]route {
	return map[access.Audience][]route{
		access.ForMembers:   append(meshRoutes(n), catalogRoutes(n)...),
		access.ForSite:      siteRoutes(n),
		access.ForOperators: append(dataRoutes(n), controlRoutes(n)...),
		access.ForOwner:     ownerRoutes(n),
	}
}

// meshRoutes returns the routes that describe the mesh: its sites, links and rules.
func meshRoutes(n *Node) []route {
	h := routeHandlers{n}
	return []route{
		bytesRoute("GET /v1/openapi.json", "This document", h.openAPI),
		sliceRoute("GET /v1/sites", "List the members, and ask each whether it is online", withoutInput(n.Sites)),
		valueRoute("GET /v1/map", "The sites and their links, as they were a moment ago", fromGetter(n.Map)),
		valueRoute("POST /v1/sites/{site}/ping", "Measure the round trip to a member", withSite(n.Ping)),
		streamRoute("GET /v1/rules", "List the rules, and ask the sites how each stands", h.rules),
		streamRoute("GET /v1/rules/{rule}/placements", "How a rule stands for each dataset", h.placements),
		sliceRoute("POST /v1/census", "Ask every site how much it has of some datasets", n.Census),
	}
}

// catalogRoutes returns the routes that describe datasets and read their files.
func catalogRoutes(n *Node) []route {
	h := routeHandlers{n}
	return []route{
		sliceRoute("GET /v1/scopes", "List the scopes", withoutInput(n.Scopes)),
		streamRoute("GET /v1/datasets", "List datasets, by name", h.datasets),
		streamRoute("GET /v1/at-risk", "List datasets with no copy in reach, or one", h.atRisk),
		streamRoute("GET /v1/files", "List a dataset's files, by path", h.files),
		valueRoute("GET /v1/entry", "Describe one file or folder", h.entry),
		streamRoute("GET /v1/folder", "List what lies directly in a folder", h.folder),
		bytesRoute("GET /v1/content", "Read verified bytes of a file", h.content),
		sliceRoute("GET /v1/replicas", "Ask the holders what they have, and where", h.replicas),
		sliceRoute("POST /v1/locate", "The same, for a long list of files", n.Locate),
		streamRoute("GET /v1/log", "List a dataset's publications, the latest first", h.log),
		sliceRoute("GET /v1/diff", "Compare two versions", h.diff),
		streamRoute("GET /v1/conflicts", "List what concurrent publications disagree on", h.conflicts),
		streamRoute("GET /v1/voided", "List the files of void publications", h.voided),
		valueRoute("GET /v1/readers", "Who may read a dataset", withDataset(n.Readers)),
	}
}

// siteRoutes returns the routes that show this site's own state, such as its jobs and settings.
func siteRoutes(n *Node) []route {
	h := routeHandlers{n}
	return []route{
		valueRoute("GET /v1/status", "What this site knows of itself", fromGetter(n.Status)),
		sliceRoute("GET /v1/doctor", "Check the site and its machine", withoutInput(n.Doctor)),
		liveStreamRoute("GET /v1/events", "Follow what happens", h.events),
		sliceRoute("GET /v1/links", "List this site's links", fromGetter(n.Links)),
		valueRoute("GET /v1/settings", "The settings in force", fromGetter(n.Settings)),
		valueRoute("GET /v1/retirement", "How far retiring has come", fromGetter(n.Retirement)),
		valueRoute("GET /v1/why", "Explain a dataset, a job or a rule", h.why),
		streamRoute("GET /v1/transfers", "List transfers, the latest first", h.transfers),
		streamRoute("GET /v1/jobs", "List jobs, the oldest first", h.jobs),
		valueRoute("GET /v1/jobs/{job}", "Describe a job", withJob(n.Job)),
		streamRoute("GET /v1/jobs/{job}/files", "List a job's files, by path", h.jobFiles),
		streamRoute("GET /v1/registers", "List what is registered and not released", h.registers),
		streamRoute("GET /v1/registers/files", "List the files of a register", h.registeredFiles),
		streamRoute("GET /v1/aside", "List what has been set aside", h.asides),
	}
}

// dataRoutes returns the routes that publish, copy, verify and delete data.
func dataRoutes(n *Node) []route {
	h := routeHandlers{n}
	return []route{
		progressRoute("POST /v1/publish", "Publish files", h.publish),
		progressRoute("POST /v1/registers", "Hash files, and keep them private until they are released", h.register),
		valueRoute("DELETE /v1/registers", "Forget the files that are registered", withDataset(n.Discard)),
		liveStreamRoute("POST /v1/watch", "Publish files as they are completed", n.Watch),
		valueRoute("POST /v1/attrs", "Correct attributes", n.SetAttrs),
		valueRoute("POST /v1/withdraw", "Take files out of a dataset", n.Withdraw),
		valueRoute("POST /v1/close", "End a dataset for good", n.CloseDataset),
		valueRoute("POST /v1/mend", "Write off publications whose lists of files are lost", n.Mend),
		valueRoute("POST /v1/recover", "Publish the files of void publications again", n.Recover),
		valueRoute("POST /v1/readers", "Change who may read a dataset", n.SetReaders),
		valueRoute("POST /v1/destroy", "Order a dataset destroyed, or call that off", n.Destroy),
		valueRoute("POST /v1/destructions", "The same, with the sites that were not reached", n.DestroyAndReport),
		valueRoute("DELETE /v1/replicas", "Drop this site's replica", withDataset(n.Drop)),
		valueRoute("POST /v1/aside/purge", "Delete what has been set aside", n.Purge),
		progressRoute("POST /v1/adopt", "Count files that came by other means", h.adopt),
		progressRoute("POST /v1/verify", "Check disks against the catalog", h.verify),
		progressRoute("POST /v1/get", "Make a plain copy", h.get),
	}
}

// controlRoutes returns the routes that manage members, settings, rules, jobs and subscriptions.
func controlRoutes(n *Node) []route {
	h := routeHandlers{n}
	return []route{
		valueRoute("POST /v1/invites", "Make an invite", n.Invite),
		valueRoute("POST /v1/grants", "Change or renew a membership", n.Grant),
		valueRoute("POST /v1/sites/{site}/revoke", "End a membership", withSite(n.Revoke)),
		valueRoute("POST /v1/revocations", "The same, with options and with the datasets that only it holds",
			n.RevokeAndReport),
		valueRoute("POST /v1/links", "Change this site's side of a link", n.SetLink),
		valueRoute("POST /v1/settings", "Change settings", n.Configure),
		valueRoute("POST /v1/retirement", "Begin to retire this site", h.beginRetirement),
		valueRoute("DELETE /v1/retirement", "Call that off", h.cancelRetirement),
		valueRoute("POST /v1/rules", "Add a rule", n.AddRule),
		liveStreamRoute("POST /v1/rules/plan", "Show what a rule would move", n.PlanRule),
		valueRoute("DELETE /v1/rules/{rule}", "Remove a rule", h.removeRule),
		valueRoute("POST /v1/jobs", "Order a replica", n.Replicate),
		valueRoute("POST /v1/jobs/{job}/suspend", "Stop the work on a job", withJob(n.SuspendJob)),
		valueRoute("POST /v1/jobs/{job}/resume", "Let it go on", withJob(n.ResumeJob)),
		valueRoute("POST /v1/jobs/{job}/cancel", "End a job", withJob(n.CancelJob)),
		valueRoute("POST /v1/jobs/{job}/retry", "Try at once what a job lacks", withJob(n.RetryJob)),
		progressRoute("POST /v1/jobs/{job}/wait", "Follow a job until it ends or is stuck", h.waitJob),
		valueRoute("POST /v1/subscriptions", "Subscribe", h.subscribe),
		valueRoute("DELETE /v1/subscriptions", "Unsubscribe", h.unsubscribe),
		progressRoute("POST /v1/subscriptions/wait", "Wait for the subscribed datasets", h.waitSubscribed),
	}
}

// ownerRoutes returns the routes that only the node's owner may call.
func ownerRoutes(n *Node) []route {
	h := routeHandlers{n}
	return []route{
		liveStreamRoute("POST /v1/clean", "Delete originals that are safe", n.Clean),
		valueRoute("POST /v1/release", "Publish the files that are registered", n.Release),
		valueRoute("POST /v1/tokens", "Make a token", n.Token),
		valueRoute("POST /v1/root", "Mark a new storage root", withoutInput(n.RenewRoot)),
		valueRoute("POST /v1/reload", "Read ferry.toml again", withoutInput(n.Reload)),
		bytesRoute("GET /v1/backup", "Back the home up, with its key", h.backup),
	}
}
