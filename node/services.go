package node

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/dht"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/internal/transferlog"
	"github.com/ferrymesh/ferry/node/internal/access"
	"github.com/ferrymesh/ferry/node/internal/deletion"
	"github.com/ferrymesh/ferry/node/internal/description"
	"github.com/ferrymesh/ferry/node/internal/destruction"
	"github.com/ferrymesh/ferry/node/internal/events"
	"github.com/ferrymesh/ferry/node/internal/health"
	"github.com/ferrymesh/ferry/node/internal/home"
	"github.com/ferrymesh/ferry/node/internal/hook"
	"github.com/ferrymesh/ferry/node/internal/integrity"
	"github.com/ferrymesh/ferry/node/internal/jobs"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/lifetime"
	"github.com/ferrymesh/ferry/node/internal/lists"
	"github.com/ferrymesh/ferry/node/internal/lookup"
	"github.com/ferrymesh/ferry/node/internal/membership"
	"github.com/ferrymesh/ferry/node/internal/mend"
	"github.com/ferrymesh/ferry/node/internal/peers"
	"github.com/ferrymesh/ferry/node/internal/placement"
	"github.com/ferrymesh/ferry/node/internal/publisher"
	"github.com/ferrymesh/ferry/node/internal/quota"
	"github.com/ferrymesh/ferry/node/internal/receipts"
	"github.com/ferrymesh/ferry/node/internal/reclaim"
	"github.com/ferrymesh/ferry/node/internal/recordsync"
	"github.com/ferrymesh/ferry/node/internal/retire"
	"github.com/ferrymesh/ferry/node/internal/risk"
	"github.com/ferrymesh/ferry/node/internal/rules"
	"github.com/ferrymesh/ferry/node/internal/rulestore"
	"github.com/ferrymesh/ferry/node/internal/sharing"
	"github.com/ferrymesh/ferry/node/internal/sitereport"
	"github.com/ferrymesh/ferry/node/internal/storageroot"
	"github.com/ferrymesh/ferry/node/internal/tape"
	"github.com/ferrymesh/ferry/node/internal/voided"
	"github.com/ferrymesh/ferry/node/internal/witness"
	"github.com/ferrymesh/ferry/transfer"
)

// services are the parts of one node. This file builds them, start.go starts their loops, wakeups.go says which event
// wakes which service, and the adapt_*.go files fit them to each other's interfaces. Each group of fields below depends
// mainly on the groups above it.
type services struct {
	options Options
	life    *lifetime.Group

	// These come from the home folder. The configuration is the one that the node started with.
	home   *home.Home
	config home.Config
	key    crypto.PrivKey
	mesh   peer.ID
	db     *kv.DB

	// These hold what the site knows and what it has.
	catalog     *catalogdb.Catalog
	ledger      *ledger.Ledger
	copies      *replica.Store
	root        *storageroot.Root
	description *description.Describer
	links       *link.Table
	transferLog *transferlog.Log
	jobStore    *jobstore.Store
	rules       *rulestore.Store
	leases      *deletion.Leases
	access      *access.Checker
	paths       access.Paths

	// These decide what the site keeps, and talk to the site's own systems.
	placement *placement.Service
	archive   *tape.Archive
	hooks     *hook.Runner
	quota     *quota.Manager

	// These talk to other members.
	endpoint  *membership.Endpoint
	host      *p2p.Host
	dht       *dht.Table
	gossip    *recordsync.Service
	routing   *routing.Map
	transfer  *transfer.Engine
	peers     *peers.Manager
	lookup    *lookup.Service
	witnesses *witness.Panel

	// These carry out commands.
	scheduler   *jobs.Scheduler
	jobs        *jobs.Service
	membership  *membership.Service
	lists       *lists.Spreader
	publisher   *publisher.Service
	mender      *mend.Mender
	voided      *voided.Service
	receipts    *receipts.Service
	ruleEditor  *rules.Editor
	sharing     *sharing.Service
	deletion    *deletion.Service
	reclaim     *reclaim.Service
	destruction *destruction.Service
	integrity   *integrity.Service
	retire      *retire.Service

	// These report on the site.
	reports *sitereport.Builder
	risks   *risk.Monitor
	alarms  *health.Monitor
	doctor  *health.Doctor
	web     *webServer
	bus     events.Bus[Event]

	on wakeups
}

// isServingSite reports whether the node stays up and its copies count. Only such a node follows the gossip, announces
// its copies and takes a share of rules.
func (s *services) isServingSite() bool { return !s.options.Transient && s.ledger.Self().IsSite() }

// build loads the home and creates every service. Nobody can dial the node yet.
func (s *services) build() error {
	for _, step := range []func() error{s.openHome, s.openStores, s.openPolicy, s.openNetwork, s.openJobs} {
		if err := step(); err != nil {
			return err
		}
	}
	s.buildPublishing()
	s.buildDeleting()
	s.buildUpkeep()
	s.buildHealth()

	s.connectWakeups()
	s.handleProtocols()
	return mend.Upgrade(s.db, s.catalog, s.ledger.Log)
}

// openHome locks the home, and reads its configuration and its key.
func (s *services) openHome() (err error) {
	s.home, err = home.Open(s.options.Machine.Disk, s.options.Home)
	if err != nil {
		return err
	}
	s.life.OnClose(s.home.Close)

	s.config, err = s.home.Config()
	if err != nil {
		return err
	}
	if s.config.EncodingWarning != "" {
		s.options.Logger.Warn("ferry.toml: " + s.config.EncodingWarning + "; save it as UTF-8")
	}

	profile, err := membership.ParseProfile(s.config)
	if err != nil {
		return err
	}
	listen := cmp.Or(s.options.Listen, s.config.Listen)
	if listen == home.NoPort {
		listen = ""
	}
	s.endpoint, err = membership.NewEndpoint(s.options.Machine.Network, listen, profile)
	return err
}

// openStores opens the database, and loads the records and the holdings.
func (s *services) openStores() error {
	m, log := s.options.Machine, s.options.Logger
	member, err := s.home.Membership()
	if err != nil {
		return err
	}
	s.mesh = member.Mesh
	s.key, err = s.home.Key()
	if err != nil {
		return err
	}
	self, err := peer.IDFromPrivateKey(s.key)
	if err != nil {
		return err
	}

	s.db, err = s.home.Database(m.Clock(), log)
	if err != nil {
		return err
	}
	s.life.OnClose(func() error { return explainDatabaseFailure(s.db.Close()) })
	s.catalog = catalogdb.New(s.db)
	s.leases = deletion.NewLeases(s.db, m.Clock, s.home.DatabaseReplaced())

	root := posix.Root{
		Disk: m.Disk, Path: s.config.Root, Mesh: s.mesh.String(), Owner: self.String(), Perms: s.config.Perms,
	}
	s.copies = s.newReplicaStore(root)
	if err := s.copies.Upgrade(); err != nil {
		return fmt.Errorf("index the holdings in %s: %w", s.home.Path, err)
	}

	s.ledger, err = ledger.Open(s.db, s.catalog, record.Signer{Key: s.key, Mesh: s.mesh}, member.Records, m.Clock, log)
	if err != nil {
		return fmt.Errorf("load the records in %s: %w", s.home.Path, err)
	}
	if err := s.ledger.AcceptSalvaged(home.SalvagedRecords); err != nil {
		return fmt.Errorf("load the records that were saved from a damaged database: %w", err)
	}
	s.catalog.MemberName = s.ledger.Name
	s.root = &storageroot.Root{Root: root, Copies: s.copies, Ledger: s.ledger, Log: log}
	s.description = s.newDescriber()
	s.catalog.OnFolded = s.description.ListsFolded

	s.links, err = link.Open(s.db, self, s.ledger.Roster)
	if err != nil {
		return err
	}
	s.access = &access.Checker{Catalog: s.catalog, Ledger: s.ledger, Links: s.links}
	s.paths = access.Paths{Disk: m.Disk, Root: root.Path, Home: s.options.Home}
	s.transferLog, err = transferlog.Open(s.db, transferlog.MaxEntries, log)
	return err
}

// openPolicy sets up the services that decide which files the site keeps, and where.
func (s *services) openPolicy() (err error) {
	m, log, self := s.options.Machine, s.options.Logger, s.ledger.Self()
	s.rules, err = rulestore.Open(s.ledger.Log, m.Clock)
	if err != nil {
		return err
	}
	s.placement = placement.New(placement.Options{
		Self:    self.Subject,
		Site:    placementSite{s},
		DB:      s.db,
		Catalog: s.catalog,
		Roster:  s.ledger.Roster,
		Rules:   s.rules,
		Clock:   m.Clock,
		Log:     log,
	})
	s.archive = tape.New(tape.Options{
		Config:   s.config.Archive,
		Self:     self.Subject,
		Site:     tapeSite{s},
		DB:       s.db,
		Catalog:  s.catalog,
		Copies:   s.copies,
		Root:     s.root.Root,
		Content:  m.Content,
		Commands: m.Commands,
		Log:      log,
	})
	s.hooks = hook.New(hook.Options{
		Site:     self.Name,
		DB:       s.db,
		Catalog:  s.catalog,
		Root:     s.root.Root,
		Commands: m.Commands,
		Log:      log,
		Location: s.copies.Location,
		Published: func(ctx context.Context, name catalog.Name, id chunk.Hash) ([]catalogdb.Part, error) {
			return s.transfer.Published(ctx, name, id)
		},
	}, s.config.Hooks)

	s.quota, err = quota.Open(quota.Options{
		DB:           s.db,
		Copies:       s.copies,
		Needed:       func(name catalog.Name) bool { return s.scheduler.NeedsOnDisk(name) },
		Evict:        func(ctx context.Context, name catalog.Name) error { return s.reclaim.Evict(ctx, name) },
		FreeBorrowed: s.archive.DeleteUnwanted,
	})
	return err
}

// openJobs loads the jobs and the subscriptions.
func (s *services) openJobs() (err error) {
	s.jobStore, err = jobstore.Open(s.db)
	if err != nil {
		return err
	}
	s.scheduler, err = jobs.NewScheduler(jobs.SchedulerOptions{
		DB:      s.db,
		Store:   s.jobStore,
		Catalog: s.catalog,
		Copies:  s.copies,
		Fetcher: s.transfer,
		Site:    schedulerSite{s},
		Listeners: jobs.Listeners{
			Failed:        s.tellHooksOfFailure,
			JobEnded:      s.publishJobEnded,
			SyncPassEnded: s.onSyncPassEnded,
			AsidesExpired: func(ctx context.Context, before time.Time) error {
				return s.reclaim.PurgeExpired(ctx, before)
			},
		},
		Transient: s.options.Transient,
		Log:       s.options.Logger,
	})
	if err != nil {
		return err
	}
	s.jobs = jobs.New(jobs.Options{
		Scheduler:     s.scheduler,
		Ledger:        s.ledger,
		Access:        s.access,
		Peers:         s.peers,
		Lookup:        s.lookup,
		QuotaSettings: s.quota.Settings,
	})
	return nil
}

// buildPublishing creates the services that sign records and spread lists of files.
func (s *services) buildPublishing() {
	m, log := s.options.Machine, s.options.Logger
	s.web = newWebServer(s.options, s.home, s.mesh, s.ledger.Roster, s.endpoint)
	s.membership = membership.New(membership.Options{
		Key:           s.key,
		Mesh:          s.mesh,
		DB:            s.db,
		Catalog:       s.catalog,
		Ledger:        s.ledger,
		Gossip:        s.gossip,
		Routing:       s.routing,
		Peers:         s.peers,
		Witnesses:     s.witnesses,
		Holdings:      sitereport.Holdings{Catalog: s.catalog, Placement: s.placement},
		Endpoint:      s.endpoint,
		GatewayURL:    s.web.url,
		WantsReceipts: func() bool { return s.hooks.Has(hook.Replicated) },
		Transient:     s.options.Transient,
	})
	s.ruleEditor = &rules.Editor{Ledger: s.ledger, Peers: s.peers, Store: s.rules, Clock: m.Clock}

	s.lists = lists.New(lists.Options{
		Host: s.host, Mesh: listsSite{s}, DB: s.db, Catalog: s.catalog, Records: s.ledger.Log, Log: log,
	})
	s.publisher = publisher.New(publisher.Options{
		DB:           s.db,
		Catalog:      s.catalog,
		Copies:       s.copies,
		Ledger:       s.ledger,
		Access:       s.access,
		Paths:        s.paths,
		Peers:        s.peers,
		Lookup:       s.lookup,
		Lists:        s.lists,
		Root:         s.root.Root,
		Content:      m.Content,
		Describe:     s.describeNow,
		Adopted:      s.on.filesAdopted.fire,
		CopiesGained: s.on.copiesGained.fire,
		Transient:    s.options.Transient,
		Log:          log,
	})
	s.mender = mend.New(mend.Options{Self: s.host.ID(), Site: listsSite{s}, Catalog: s.catalog, Log: log})
	s.voided = voided.New(voided.Options{
		Host:      s.host,
		Catalog:   s.catalog,
		Ledger:    s.ledger,
		Witnesses: s.witnesses,
		Copies:    s.copies,
		Transfer:  s.transfer,
	})
	s.receipts = receipts.New(receipts.Options{
		DB:      s.db,
		Catalog: s.catalog,
		Copies:  s.copies,
		Ledger:  s.ledger,
		Access:  s.access,
		Peers:   s.peers,
		Post:    s.hooks.Post,
	})
}

// buildDeleting creates the services that delete files.
func (s *services) buildDeleting() {
	site := deletionSite{s}
	s.sharing = sharing.New(sharing.Options{Host: s.host, Mesh: site, Copies: s.copies, Archive: s.archive})
	s.life.OnClose(func() error {
		s.sharing.Close()
		return nil
	})
	s.deletion = deletion.New(deletion.Options{
		Host:    s.host,
		DB:      s.db,
		Catalog: s.catalog,
		Copies:  s.copies,
		Roster:  s.ledger.Roster,
		Rules:   s.rules,
		Leases:  s.leases,
		Sharing: s.sharing,
		Archive: s.archive,
		Mesh:    site,
		Site:    site,
		Enter:   s.life.Enter,
		Log:     s.options.Logger,
	})
	s.reclaim = reclaim.New(reclaim.Options{
		DB:            s.db,
		Catalog:       s.catalog,
		Copies:        s.copies,
		Deletion:      s.deletion,
		Archive:       s.archive,
		Access:        s.access,
		Peers:         s.peers,
		Lookup:        s.lookup,
		Publisher:     s.publisher,
		Rules:         s.ruleEditor,
		Placement:     s.placement,
		Scheduler:     s.scheduler,
		RoomFreed:     s.on.roomFreed.fire,
		CleaningBegan: s.on.reportChanged.fire,
	})
	s.destruction = destruction.New(destruction.Options{
		Catalog:   s.catalog,
		Ledger:    s.ledger,
		Witnesses: s.witnesses,
		Clock:     s.options.Machine.Clock,
		Log:       s.options.Logger,
		Spread:    s.peers.Spread,
		SyncDataset: func(ctx context.Context, name catalog.Name) error {
			return s.peers.Sync(ctx, catalogdb.Topic(name))
		},
		Destroyed: s.on.reportChanged.fire,
		Delete:    s.reclaim.DeleteDestroyed,
	})
}

// buildUpkeep creates the services that check the site's copies, report on them and hand them over.
func (s *services) buildUpkeep() {
	s.integrity = integrity.New(integrity.Options{
		DB:            s.db,
		Catalog:       s.catalog,
		Copies:        s.copies,
		Root:          s.root.Root,
		Archive:       s.archive,
		Description:   s.description,
		Ledger:        s.ledger,
		Access:        s.access,
		Peers:         s.peers,
		Lookup:        s.lookup,
		Rules:         s.rules,
		Publisher:     s.publisher,
		Jobs:          s.jobs,
		Challenge:     s.transfer.Challenge,
		GatedGlobs:    s.hooks.Gated,
		ScrubSettings: func() (time.Duration, float64) { return s.jobStore.Settings().Scrub() },
		Transient:     s.options.Transient,
		Log:           s.options.Logger,
	})
	s.reports = &sitereport.Builder{
		Catalog:        s.catalog,
		Copies:         s.copies,
		Ledger:         s.ledger,
		Access:         s.access,
		Root:           s.root,
		Rules:          s.rules,
		Quota:          s.quota,
		Archive:        s.archive,
		Scheduler:      s.scheduler,
		IsBeingCleaned: s.reclaim.IsBeingCleaned,
	}
	s.retire = retire.New(retire.Options{
		Catalog:             s.catalog,
		Copies:              s.copies,
		Root:                s.root,
		Archive:             s.archive,
		Deletion:            s.deletion,
		Ledger:              s.ledger,
		Peers:               s.peers,
		Lookup:              s.lookup,
		Publisher:           s.publisher,
		Integrity:           s.integrity,
		Rules:               s.rules,
		Placement:           s.placement,
		Holdings:            sitereport.Holdings{Catalog: s.catalog, Placement: s.placement},
		Jobs:                s.jobs,
		Retiring:            func() bool { return s.quota.Settings().Retiring },
		DatabaseWasReplaced: s.home.DatabaseWasReplaced,
	})
}

// buildHealth creates the services that tell the admin what is wrong. The list of probes is the list of all alarms.
func (s *services) buildHealth() {
	m, log := s.options.Machine, s.options.Logger
	site := riskSite{s}
	s.risks = risk.NewMonitor(risk.MonitorOptions{
		Counter:   &risk.Counter{Self: s.host.ID(), Site: site, Reports: s.placement, Catalog: s.catalog},
		Concerns:  site.concerns,
		Reachable: s.peers.Reachable,
		Log:       log,
	})

	s.alarms = health.NewMonitor(s.db, s.hooks, log,
		health.Messages(health.Link, s.links.Alarms),
		health.Check(health.Membership, "", func() error { return s.ledger.Self().CheckActive(time.Now()) }),
		health.Messages(health.Database, func() []string { return []string{s.home.DatabaseAlarm(m.Clock())} }),
		health.RootProbe(s.root),
		health.RecoveryProbe(s.integrity),
		health.Check(health.Storage, "description", s.description.Failure),
		health.Each(health.Storage, "hidden/", s.copies.Stranded),
		health.Check(health.Quota, "", s.quota.Excess),
		health.Check(health.Archive, "", s.archive.Alarm),
		health.DamageProbe(s.copies),
		health.RiskProbe(s.risks.Summary),
		health.RuleProbe(s.placement.Stuck),
		health.Each(health.Destroy, "", s.destruction.Stuck),
		health.Each(health.Hook, "", s.hooks.Alarms),
	)
	s.doctor = &health.Doctor{
		DB:       s.db,
		Ledger:   s.ledger,
		Peers:    s.peers,
		Endpoint: s.endpoint,
		Root:     s.root,
		Monitor:  s.alarms,
		Home:     s.home,
		ReadFile: s.home.ReadAny,
	}
}
