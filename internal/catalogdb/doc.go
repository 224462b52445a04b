// Package catalogdb knows which datasets exist, and which files each of them has. It computes both from signed records,
// so that all sites with the same records agree, in whatever order the records arrived. Which of the files this site
// holds is the business of package replica.
//
// # Publications
//
// A dataset changes only through publications. A publication is a signed record that adds, replaces or withdraws files,
// and sets attributes of the dataset. Like a Git commit, it names its parents: the latest publications that its author
// knew. The publications of a dataset thus form a graph, the history. A publication with no child is a head, and a
// parent that has not arrived yet is a gap.
//
// Every publication has a rank, which is its depth in the graph and then its ID. A publication outranks all its
// ancestors, and no clock is involved.
//
// # Pages
//
// A publication's list of files, or manifest, has one entry for each path that the publication changes. The list is cut
// into pages, which are named by their hashes (see package manifest). Every member receives the record, but a site
// fetches the pages only when it needs them. The record carries the dataset's totals, so that listing datasets needs no
// pages. A [Part] is a subset of one page's entries; other packages describe sets of files as lists of parts.
//
// # Folding
//
// To fold a page is to merge its entries into this site's index, which maps each path to the entry with the highest
// rank. That entry is the winner of the path. [Catalog.Add] links a new record into the history and queues its list.
// [Catalog.Resolve] later fetches and folds the queued lists. [Catalog.Lookup], [Catalog.Entries], [Catalog.Select] and
// the like read the index, so call Resolve first.
//
// A journal lists the pages in the order in which this site folded them. With a [Bookmark] in the journal, a caller can
// ask [Catalog.Delta] for only the pages that are new.
//
// # Versions
//
// A version is a set of heads together with their ancestors, and is written as the start of each head's ID. The index
// holds only the current version. [Catalog.At] computes any version by replaying its publications.
//
// # Conflicts
//
// Each entry names the publications whose entries at that path its author knew and replaced. An entry that loses a path
// without having been replaced in this way is a rival of the winner. If a rival's content differs from the winner's,
// the path has a conflict. All sites still pick the same winner, and [Catalog.Contenders] lists the sides. Publishing
// the path again, at a site that knows all the sides, ends the conflict.
//
// # Publications that do not count
//
// A publication can close its dataset. Every publication that is not an ancestor of the closing is then void
// (closing.go). A publication is also void if its author had lost the right to publish (void.go). In both cases the
// dataset is folded again without the void publications. If a record or a list is lost for good, a later publication
// can write it off, so that the dataset is complete without it (writeoff.go).
//
// # Control records
//
// A [ControlRecord] is a signed record about a dataset that changes no file. It sets who may read the dataset
// ([Access]), or it orders the dataset destroyed, confirms that order or undoes it ([Order]). Control records are not
// part of the history, and are still accepted after a closing.
//
// # Publishing
//
// [Catalog.Draft] starts a publication, [Draft.Add] lists each entry, and [Draft.Finish] returns a payload. The caller
// signs the payload, and the record then comes back through [Catalog.Add], like a record from a peer. This package
// checks only the form of records; callers check signatures and rights.
package catalogdb
