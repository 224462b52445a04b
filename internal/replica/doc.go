// Package replica owns this site's copies of files. No other code creates, renames or removes a data file, or changes
// the holdings, which are the database's rows about those copies.
//
// # Copies
//
// A [Copy] is either managed or in place. Ferry wrote a managed copy into the site's pool. A copy in place lies in the
// user's folder from which it was published or adopted. A copy "counts" while the holdings have a row for it: the site
// then serves the file, and tells other sites that it has the file. Each row records a stamp, which has the file's size
// and time from when its hash was last known to be right.
//
// A copy stops counting when it is damaged (see [BadCopy]), when its folder is offline, or when it is deleted. A
// managed file that its dataset has replaced or withdrawn is not deleted but set aside (see [Aside]).
//
// # Main types
//
// The [Store] keeps the files and the rows consistent: a file is durable before a row counts it. A [Reader] opens
// copies, a [Writer] brings in fetched files, and a [Draft] records the files that this site publishes. [Store.Check]
// compares copies with the catalog on request, and [Store.Watch] does so in the background.
//
// # Deleting
//
// This package never decides that a copy may be deleted. The function Deletion.Check in internal/decide decides that,
// on evidence that node/internal/deletion gathers. This package supplies the steps:
//
//   - [Store.OtherUses] finds the other datasets that need the same physical file.
//   - [Store.PlantProbe] helps to tell whether two sites see one folder.
//   - [Store.Hide] takes files away from their names, reversibly.
//   - [Store.HashCopies] and [Store.SampleCopies] prove this site's copies when another site deletes.
//   - [Hidden.Erase] removes hidden files, and [Hidden.Close] puts the others back. After a crash, [Store.Recover] puts
//     them back.
//
// # Adding a kind of storage
//
// The store reaches managed copies only through the interfaces of package pool. To add a kind of storage, implement
// [pool.Pool], run the conformance suite in package pooltest against it, and pass it as [Options.Pool], which
// node/adapt_storage.go sets. Package posix is the implementation for a folder on a disk, and pooltest's own tests have
// a small implementation that behaves like an object store. Files in place and plain copies always lie on
// [Options.Disk], whatever the pool is.
//
// A site has one pool, and some services outside this package still expect that pool to be a folder: the tape commands
// and the hooks are given paths, and the rebuild of a lost database walks the storage root.
package replica
