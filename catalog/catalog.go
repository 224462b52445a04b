// Package catalog defines the vocabulary in which a mesh describes its data. It has only names and plain values;
// package node does the work. This file is meant to be read from top to bottom, as an introduction to the model.
//
// # The mesh
//
// A mesh is a set of members that know each other's keys. It has no central server. A site is a member that stores
// data for others. An admin is a site that can also invite and revoke members. A guest reads data, and may publish
// under its own name, but nobody relies on its copies. Sites can belong to groups, such as an experiment.
//
// All that the members must agree on is a record: a small, signed, immutable statement. Records say who is a member,
// what has been published, who may read it and which rules apply. Every site gets every record, by package gossip.
//
// # Datasets
//
// A [Dataset] is a named set of files. Its [Name] starts with a scope, which decides who may publish it.
// A [Pattern] matches many names.
//
// A dataset is changed only by a [Publication]: a record that adds, replaces or removes files. A publication points
// to a manifest, which lists those files with their sizes and hashes, in pages. A file is hashed in chunks, so that
// each chunk can come from a different site and be verified by itself.
//
// The dataset's files are the fold of its publications: they are applied in order, and the last to mention a path
// wins. The order comes from the publications alone, and not from any clock, so sites that have the same publications
// have the same files. A [Version] names that result.
//
// A producer that writes files over time can collect them in a [Register], and publish them together later.
//
// # Copies
//
// The catalog says what exists, and not where it is. A replica, or copy, is a site's copy of a dataset's files, and a
// site that has one is a holder. Package dht finds the holders, and package transfer moves the bytes.
//
// A site gets a copy for one of three reasons. A job asks for it once. A subscription keeps the site up to date with
// the datasets that match a pattern. A rule asks the whole mesh for a number of copies, and each site works out for
// itself whether it must keep one; package policy shows how.
package catalog

import "time"

// A Name identifies a dataset, and has the form scope:name, such as "cms:/DoubleMuon/Run2026A/AOD#1".
//
// The scope is the name of a group or of a member. The group's sites, or that member, may publish in the scope, and so
// may any admin. The part after the first colon is any UTF-8 text without control characters or '*'. It may contain
// '/', '#' and '.', which have no special meaning. Use [ParseName] to check a name.
type Name string

// MaxName is the most bytes in a Name or a Pattern.
const MaxName = 500

// A Pattern is a name in which each '*' stands for any text, including '/'. Rules and subscriptions use patterns, so
// that they also apply to datasets that are published later. Use [ParsePattern] to check a pattern.
type Pattern string

// A Version names the state of a dataset after a particular set of publications. Sites that have the same
// publications compute the same Version. Versions can be compared only for equality.
type Version string

// A Dataset summarises a dataset as a site knows it from the publications that it has received.
// It says nothing about which sites have the files.
type Dataset struct {
	Name    Name    `json:"dataset"`
	Version Version `json:"version"`
	// Files and Bytes are the number and the total size of the files in this version.
	Files int64 `json:"files"`
	Bytes int64 `json:"bytes"`
	// Attrs are the dataset's attributes: keys and values that publishers set and users search by. It is never nil.
	Attrs map[string]string `json:"attrs"`
	// Updated is the time of the last publication, by its author's clock.
	Updated time.Time `json:"updated"`
	// Conflicts counts the paths to which concurrent publications have given different contents. Publications are
	// concurrent if neither author knew of the other's. Every site picks the same winner.
	Conflicts int64 `json:"conflicts,omitempty"`
	// Closed is set once a publication has ended the dataset for good, so that it can be cited and cannot change.
	Closed bool `json:"closed,omitempty"`
	// Withdrawn is set if a publication has taken all the files out. Publishing again brings the dataset back.
	Withdrawn bool `json:"withdrawn,omitempty"`
	// Restricted is set if only some members may read the dataset.
	Restricted bool `json:"restricted,omitempty"`
	// Destruction is the time at which all copies are to be deleted, if an owner has ordered that.
	Destruction time.Time `json:"destruction,omitzero"`
	// Destroyed is set once the order to destroy the dataset has taken effect.
	Destroyed bool `json:"destroyed,omitempty"`
	// Estimated is set while Files and Bytes may be wrong, because there are concurrent publications whose manifests
	// this site has not fetched yet.
	Estimated bool `json:"estimated,omitempty"`
}

// A Publication is one step in a dataset's history. Like a commit in Git, it is immutable and names its parents.
type Publication struct {
	// Version is the dataset's version just after this publication, as its author saw it.
	Version Version `json:"version"`
	// Parents are the versions that the publication follows. There are several if it follows concurrent publications.
	Parents []Version `json:"parents"`
	// Author is the key of the member who signed the publication.
	Author string `json:"author_id"`
	// Time is when the publication was made, by its author's clock. It does not affect the order of publications.
	Time time.Time `json:"time"`
	// Message is the author's description of the change.
	Message string `json:"message,omitempty"`
	Changes
	// Attrs are the attributes that the publication sets on the dataset, and Unset names those that it removes.
	Attrs map[string]string `json:"attrs,omitempty"`
	Unset []string          `json:"unset,omitempty"`
	// Withdraws is set if the publication withdraws the dataset, and Closes if it closes the dataset.
	Withdraws bool `json:"withdraws,omitempty"`
	Closes    bool `json:"closes,omitempty"`
	// Void is set if the publication has no effect: the dataset was closed by a member who had not seen it, or its
	// author had lost the right to publish.
	Void bool `json:"void,omitempty"`
}

// Changes counts the files that a publication touches.
type Changes struct {
	// Added files have new paths, and Replaced files have new contents at existing paths.
	Added    int64 `cbor:"1,keyasint,omitempty" json:"added"`
	Replaced int64 `cbor:"2,keyasint,omitempty" json:"replaced"`
	// Amended files keep their contents, and have new attributes.
	Amended int64 `cbor:"3,keyasint,omitempty" json:"amended"`
	// Removed files are no longer part of the dataset.
	Removed int64 `cbor:"4,keyasint,omitempty" json:"removed"`
}

// A Register summarises the files that a producer has hashed for a dataset but has not published yet.
// It exists only at the producer's site.
type Register struct {
	Dataset Name `cbor:"1,keyasint" json:"dataset"`
	// Attrs are the attributes that the dataset gets when the files are published.
	Attrs map[string]string `cbor:"2,keyasint" json:"attrs"`
	// Files and Bytes are the number and the total size of the registered files.
	Files int64 `cbor:"3,keyasint,omitempty" json:"files"`
	Bytes int64 `cbor:"4,keyasint,omitempty" json:"bytes"`
}
