// Package deletion carries out every deletion of a site's data. For a dataset that was ordered destroyed, package
// destruction decides when that time has come.
//
// # Where it is decided that a copy may be deleted
//
// The decision is [decide.Deletion.Check], a pure function of the rules and of what is known about the other copies.
// This package gathers those facts, calls Check just before it erases, and has package replica move and remove the
// files. There are three ways in, and each calls Check:
//
//   - [Service.Delete] serves dropping, evicting, cleaning and retiring, which differ only in their [Request]. It needs
//     proof that other sites keep the files. The deciding call is in batch.erase.
//   - [Service.Purge] deletes files that were set aside. It needs an owner to have given the files up. The deciding
//     call is in purge.keepAllowed.
//   - [Service.Destroy] deletes a dataset on an owner's confirmed order. The deciding call is in Service.destroyParts.
//
// # How Delete works
//
// Delete makes one or more attempts, and an attempt works through the files in batches. Each batch takes these steps:
//
//  1. It asks other sites which of the files they have, and takes a lease from each (recruit.go). A lease is a promise
//     to keep the dataset for a while (leases.go), and a site that has given one is a keeper.
//  2. It probes which keepers share storage with this site or with each other, since those copies count as one
//     (sharedstorage.go).
//  3. It hides its own files (erase.go). If a keeper's file is the same physical file after all, the keeper can no
//     longer find it.
//  4. It has the keepers open their files afresh and read them (prove.go). They hash every byte, unless several
//     copies remain.
//  5. It erases the files that pass the check, and puts the others back (erase.go).
//
// The keeper's end of these steps is in keeper.go, and the messages are in protocol.go. Package model searches a model
// of the protocol for ways to lose a file.
//
// # Other kinds of storage
//
// This package touches no file itself. It reaches the disk through [replica.Store] and the tape through [Archive], so a
// new kind of pool needs no change here. The comment of package replica says how to add one.
package deletion
