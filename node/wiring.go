package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/internal/transferlog"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/deletion"
	"github.com/ferrymesh/ferry/node/internal/home"
	"github.com/ferrymesh/ferry/node/internal/hook"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/placement"
	"github.com/ferrymesh/ferry/node/internal/quota"
	"github.com/ferrymesh/ferry/node/internal/recordsync"
	"github.com/ferrymesh/ferry/node/internal/risk"
	"github.com/ferrymesh/ferry/node/internal/rulestore"
	"github.com/ferrymesh/ferry/node/internal/tape"
	"github.com/ferrymesh/ferry/transfer"
)

// openState loads all that is on disk.
func (n *Node) openState() (signer record.Signer, err error) {
	h, err := home.Open(n.options.Machine.Disk, n.options.Home)
	if err != nil {
		return signer, err
	}
	n.closers = append(n.closers, h.Close)
	config, err := h.Config()
	if err != nil {
		return signer, err
	}
	if config.Doubt != "" {
		n.options.Logger.Warn("ferry.toml: " + config.Doubt + "; save it as UTF-8")
	}
	membership, err := h.Membership()
	if err != nil {
		return signer, err
	}
	if signer.Key, err = h.Key(); err != nil {
		return signer, err
	}
	id, err := peer.IDFromPrivateKey(signer.Key)
	if err != nil {
		return signer, err
	}
	signer.Mesh, n.mesh, n.home = membership.Mesh, membership.Mesh, h
	n.config.Store(&config)
	n.root = posix.Root{Disk: n.options.Machine.Disk, Path: config.Root, Mesh: n.mesh.String(), Owner: id.String(), Perms: config.Perms}
	n.rootHealth.root = n.root
	if n.presence, err = newPresence(n.options, config); err != nil {
		return signer, err
	}
	if n.db, err = h.Database(n.options.Machine.Clock(), n.options.Logger); err != nil {
		return signer, err
	}
	n.closers = append(n.closers, n.closeDatabase)
	n.catalog, n.leases = catalogdb.New(n.db), deletion.NewLeases(n.db, n.options.Machine.Clock, h.DatabaseReplaced())
	n.copies = replica.New(replica.Options{
		DB: n.db, Catalog: n.catalog, Pool: n.root, Disk: n.root.Disk, Content: n.options.Machine.Content,
		Site: replicaView{n}, Log: n.options.Logger,
		Owner: n.root.Owner, Restricted: replicaView{n}.Restricted,
	})
	if err := n.copies.Upgrade(); err != nil {
		return signer, fmt.Errorf("index the holdings in %s: %w", h.Path, err)
	}
	if n.ledger, err = ledger.Open(n.db, n.catalog, signer, membership.Records, n.options.Machine.Clock, n.options.Logger); err != nil {
		return signer, fmt.Errorf("load the records in %s: %w", h.Path, err)
	}
	if err := n.ledger.AcceptSalvaged(home.SalvagedRecords); err != nil {
		return signer, fmt.Errorf("load the records that were saved from a damaged database: %w", err)
	}
	n.description = n.newDescriber(id)
	if n.links, err = link.Open(n.db, n.ledger.Self().Subject, n.ledger.Roster); err != nil {
		return signer, err
	}
	if n.transferLog, err = transferlog.Open(n.db, transferlog.MaxEntries, n.options.Logger); err != nil {
		return signer, err
	}
	if n.reconciler, err = newReconciler(n); err != nil {
		return signer, err
	}
	return signer, n.openPolicy(config)
}

// openPolicy sets up what decides which files the site keeps.
func (n *Node) openPolicy(config home.Config) (err error) {
	m, log, self := n.options.Machine, n.options.Logger, n.ledger.Self()
	if n.rules, err = rulestore.Open(n.ledger.Log, m.Clock); err != nil {
		return err
	}
	n.placement = placement.New(placement.Options{
		Self: self.Subject, Site: placementView{n}, DB: n.db, Catalog: n.catalog, Roster: n.ledger.Roster, Rules: n.rules, Clock: m.Clock, Log: log,
	})
	n.risks = newRiskMonitor(n)
	n.archive = tape.New(tape.Options{
		Config: config.Archive, Self: self.Subject, Site: tapeView{n}, DB: n.db, Catalog: n.catalog, Copies: n.copies, Root: n.root, Content: m.Content, Commands: m.Commands, Log: log,
	})
	n.hooks = hook.New(hook.Options{
		Site: self.Name, DB: n.db, Catalog: n.catalog, Root: n.root, Commands: m.Commands, Log: log, Location: tapeView{n}.Location,
		Published: func(ctx context.Context, name catalog.Name, id chunk.Hash) ([]catalogdb.Part, error) {
			return n.transfer.Published(ctx, name, id)
		},
	}, config.Hooks)
	n.retiree = &retiree{Node: n, bell: wake.New(), jobs: map[catalog.Name]JobID{}, proven: map[catalog.Name]catalog.Version{}}
	n.quota, err = quota.Open(quota.Options{DB: n.db, Copies: n.copies, Needed: n.reconciler.needs, Evict: n.evict, Shed: n.archive.Shed})
	return err
}

// openNetwork wires the parts together. Nobody can dial the node yet.
func (n *Node) openNetwork(signer record.Signer) (err error) {
	log, resident := n.options.Logger, !n.options.Transient
	listener, err := n.presence.bind(resident)
	if err != nil {
		return err
	}
	if listener != nil {
		n.closers = append(n.closers, func() error { _ = listener.Close(); return nil })
	}
	site := resident && n.ledger.Self().Holds()
	n.host, err = p2p.New(p2p.Options{
		Key: signer.Key, Members: n.ledger, Network: n.options.Machine.Network,
		Addresses: n.presence.current, Directory: n.ledger.Addresses, AllowsNeighbour: n.links.AllowsNeighbour, Log: log,
	})
	if err != nil {
		return err
	}
	n.closers = append(n.closers, n.host.Close)
	if err := n.openDHT(site && listener != nil); err != nil {
		return err
	}
	n.gossip, err = recordsync.New(recordsync.Options{Host: n.host, Mesh: n.mesh, Records: n.ledger.Log, Ledger: n.ledger, Follow: site, Log: log})
	if err != nil {
		return err
	}
	n.routing = routing.New(routing.Options{
		Host: n.host, Links: n.links, Roster: n.ledger.Roster, Resident: resident,
		Holds:   func(dataset string) bool { return n.transfer.Holds(catalog.Name(dataset)) },
		Readers: func(dataset string) func(peer.ID) bool { return n.readers(catalog.Name(dataset)) },
	})
	n.transfer = transfer.New(transfer.Options{
		Host: n.host, Mesh: meshView{n}, Site: transferView{n}, Archive: n.archive, Catalog: n.catalog, Copies: n.copies, Root: n.root, Content: n.options.Machine.Content,
		Links: n.links, Routing: n.routing, TransferLog: n.transferLog, Shares: site && listener != nil, Log: log,
	})
	n.closers = append(n.closers, func() error { n.transfer.Close(); n.gossip.Close(); return nil })

	footholds, err := loadFootholds(n.db, n.host)
	n.neighbours = newNeighbours(n.host, n.ledger, n.gossip, footholds, n.options)
	n.neighbours.allowed = n.links.AllowsNeighbour
	n.invites = newInvites(n.db, n.ledger, n.gossip, signer.Key)
	n.openDeletion()
	n.witnesses = newWitnesses(n)
	n.destruction = newDestruction(n)
	n.voided = newVoided(n)
	n.ledger.Observer = ledger.Observer{Within: n.withinLogging, OnRecords: n.onRecords, OnVoided: n.onVoided}
	n.host.HandleJoin(n.invites.redeem)
	n.host.HandleIntroductions(n.leadToInviter)
	n.host.HandleSealed(pingProtocol, p2p.Answer(answerPing))
	n.host.HandleSealed(dialBackProtocol, p2p.Answer(n.answerDialBack))
	n.host.HandleSealed(jobsProtocol, n.serveJobs)
	n.host.HandleSealed(receiptProtocol, p2p.Answer(n.takeReceipt))
	if site { // one that runs for a command keeps nothing for any rule
		n.host.HandleSealed(placement.Protocol, n.placement.Serve)
		n.host.HandleSealed(risk.Protocol, n.risks.Serve)
	}
	return errors.Join(err, n.openLists(site))
}

// settleIn starts what a node that stays does by itself.
func (n *Node) settleIn() error {
	if err := n.bindWeb(*cmp.Or(n.config.Load().Web, &home.Web{})); err != nil {
		return err
	}
	if err := n.refreshCard(); err != nil {
		return err
	}
	n.inherit()
	n.host.OnConnect(func(id peer.ID, _ bool) {
		n.reconciler.hurry()
		n.placement.Heard(id)
		n.destruction.Connected(id)
	})
	if listener := n.presence.listener; listener != nil {
		if err := n.host.Listen(listener); err != nil {
			return err
		}
	}
	n.work.Go(func() { n.neighbours.keep(n.life, n.refreshCard) })
	n.work.Go(func() {
		if err := n.takeStock(); err != nil && n.life.Err() == nil {
			n.options.Logger.Error("cannot go through this site's datasets", "reason", err)
		}
	})
	for _, loop := range []func(context.Context){n.hooks.Run, n.watchAlarms, n.destruction.Run, n.convalesce} {
		n.background(loop)
	}
	n.background(n.lists.Run)
	n.background(n.mender.Run)
	n.background(n.risks.Run)
	n.background(n.copies.Watch)
	if n.ledger.Self().Holds() {
		_ = n.rootHealth.probe() // An alarm tells of what it finds.
		for _, loop := range []func(context.Context){n.placement.Run, n.archive.Write, n.retiree.run, n.sendReceipts, n.trim} {
			n.background(loop)
		}
		n.work.Go(n.scrub)
		n.background(n.rebuild)
	}
	n.serveWeb()
	return n.reconciler.resume()
}

// takeStock goes through all that the site holds or wants, which may be too much to keep it from starting.
func (n *Node) takeStock() error {
	for name, err := range n.copies.HeldNames() {
		if err = cmp.Or(err, n.life.Err()); err != nil {
			return err
		}
		n.announce(name)
		n.reviewReplica(name)
		n.archive.Notice(name)
	}
	return n.reconciler.markAll(n.life, "", false)
}

// convalesce looks at everything again once the database works after a failure, since any event may have been lost.
func (n *Node) convalesce(ctx context.Context) {
	for failures := 1; ; {
		select {
		case <-n.db.Troubled:
		case <-ctx.Done():
			return
		}
		if !wake.Sleep(ctx, wake.Backoff(failures, time.Minute)) {
			return
		}
		failures++
		if n.db.Sync() != nil {
			continue
		}
		vigil := n.db.WatchReadErrors()
		if cmp.Or(n.ledger.Review(), n.rules.Reload(), n.reconciler.resume(), n.takeStock(), vigil()) == nil {
			failures = 1
			n.placement.Invalidate()
			n.destruction.Wake()
		}
	}
}
