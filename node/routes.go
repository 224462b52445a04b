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
		bytesRoute("GET /v1/openapi.json", "Get this OpenAPI document", h.openAPI),
		sliceRoute("GET /v1/sites", "List the members, and ask each whether it is online", withoutInput(n.Sites)),
		valueRoute("GET /v1/map", "Show the sites and their links, from a recent survey", fromGetter(n.Map)),
		valueRoute("POST /v1/sites/{site}/ping", "Measure the round trip to a member", withSite(n.Ping)),
		streamRoute("GET /v1/rules", "List the rules, and ask the sites whether each is met", h.rules),
		streamRoute("GET /v1/rules/{rule}/placements", "Show whether a rule is met for each dataset", h.placements),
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
		sliceRoute("POST /v1/locate", "Ask the holders where they have a long list of files", n.Locate),
		streamRoute("GET /v1/log", "List a dataset's publications, the latest first", h.log),
		sliceRoute("GET /v1/diff", "Compare two versions", h.diff),
		streamRoute("GET /v1/conflicts", "List what concurrent publications disagree on", h.conflicts),
		streamRoute("GET /v1/voided", "List the files of void publications", h.voided),
		valueRoute("GET /v1/readers", "Show who may read a dataset", withDataset(n.Readers)),
	}
}

// siteRoutes returns the routes that show this site's own state, such as its jobs and settings.
func siteRoutes(n *Node) []route {
	h := routeHandlers{n}
	return []route{
		valueRoute("GET /v1/status", "Show this site's status", fromGetter(n.Status)),
		sliceRoute("GET /v1/doctor", "Check the site and its machine", withoutInput(n.Doctor)),
		liveStreamRoute("GET /v1/events", "Follow this site's events", h.events),
		sliceRoute("GET /v1/links", "List this site's links", fromGetter(n.Links)),
		valueRoute("GET /v1/settings", "Show the settings in force", fromGetter(n.Settings)),
		valueRoute("GET /v1/retirement", "Show the progress of this site's retirement", fromGetter(n.Retirement)),
		valueRoute("GET /v1/why", "Explain a dataset, a job or a rule", h.why),
		streamRoute("GET /v1/transfers", "List transfers, the latest first", h.transfers),
		streamRoute("GET /v1/jobs", "List jobs, the oldest first", h.jobs),
		valueRoute("GET /v1/jobs/{job}", "Describe a job", withJob(n.Job)),
		streamRoute("GET /v1/jobs/{job}/files", "List a job's files, by path", h.jobFiles),
		streamRoute("GET /v1/registers", "List the datasets with registered, unreleased files", h.registers),
		streamRoute("GET /v1/registers/files", "List the files of a register", h.registeredFiles),
		streamRoute("GET /v1/aside", "List the files that have been set aside", h.asides),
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
		valueRoute("POST /v1/close", "Close a dataset to further publications", n.CloseDataset),
		valueRoute("POST /v1/mend", "Write off publications whose lists of files are lost", n.Mend),
		valueRoute("POST /v1/recover", "Publish the files of void publications again", n.Recover),
		valueRoute("POST /v1/readers", "Change who may read a dataset", n.SetReaders),
		valueRoute("POST /v1/destroy", "Order a dataset destroyed, or undo the order", n.Destroy),
		valueRoute("POST /v1/destructions", "Destroy or undo, and name the sites not reached", n.DestroyAndReport),
		valueRoute("DELETE /v1/replicas", "Drop this site's replica", withDataset(n.Drop)),
		valueRoute("POST /v1/aside/purge", "Delete files that have been set aside", n.Purge),
		progressRoute("POST /v1/adopt", "Take existing files into this site's replica", h.adopt),
		progressRoute("POST /v1/verify", "Check disks against the catalog", h.verify),
		progressRoute("POST /v1/get", "Copy a dataset's files to a folder", h.get),
	}
}

// controlRoutes returns the routes that manage members, settings, rules, jobs and subscriptions.
func controlRoutes(n *Node) []route {
	h := routeHandlers{n}
	return []route{
		valueRoute("POST /v1/invites", "Make an invite", n.Invite),
		valueRoute("POST /v1/grants", "Change or renew a membership", n.Grant),
		valueRoute("POST /v1/sites/{site}/revoke", "End a membership", withSite(n.Revoke)),
		valueRoute("POST /v1/revocations", "End a membership, and name the datasets that only that member holds",
			n.RevokeAndReport),
		valueRoute("POST /v1/links", "Change this site's side of a link", n.SetLink),
		valueRoute("POST /v1/settings", "Change settings", n.Configure),
		valueRoute("POST /v1/retirement", "Begin to retire this site", h.beginRetirement),
		valueRoute("DELETE /v1/retirement", "Cancel this site's retirement", h.cancelRetirement),
		valueRoute("POST /v1/rules", "Add a rule", n.AddRule),
		liveStreamRoute("POST /v1/rules/plan", "Show what a rule would move", n.PlanRule),
		valueRoute("DELETE /v1/rules/{rule}", "Remove a rule", h.removeRule),
		valueRoute("POST /v1/jobs", "Order a replica", n.Replicate),
		valueRoute("POST /v1/jobs/{job}/suspend", "Suspend a job", withJob(n.SuspendJob)),
		valueRoute("POST /v1/jobs/{job}/resume", "Resume a suspended job", withJob(n.ResumeJob)),
		valueRoute("POST /v1/jobs/{job}/cancel", "Cancel a job", withJob(n.CancelJob)),
		valueRoute("POST /v1/jobs/{job}/retry", "Retry a job's missing files now", withJob(n.RetryJob)),
		progressRoute("POST /v1/jobs/{job}/wait", "Follow a job until it ends or is stuck", h.waitJob),
		valueRoute("POST /v1/subscriptions", "Subscribe this site to datasets", h.subscribe),
		valueRoute("DELETE /v1/subscriptions", "End a subscription", h.unsubscribe),
		progressRoute("POST /v1/subscriptions/wait", "Wait for the subscribed datasets", h.waitSubscribed),
	}
}

// ownerRoutes returns the routes that only the node's owner may call.
func ownerRoutes(n *Node) []route {
	h := routeHandlers{n}
	return []route{
		liveStreamRoute("POST /v1/clean", "Delete original files that have verified copies elsewhere", n.Clean),
		valueRoute("POST /v1/release", "Publish the files that are registered", n.Release),
		valueRoute("POST /v1/tokens", "Make a token", n.Token),
		valueRoute("POST /v1/root", "Mark a new storage root", withoutInput(n.RenewRoot)),
		valueRoute("POST /v1/reload", "Read ferry.toml again", withoutInput(n.Reload)),
		bytesRoute("GET /v1/backup", "Back up the node's home, including its key", h.backup),
	}
}
