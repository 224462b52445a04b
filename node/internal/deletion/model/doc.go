// Package model is a small model of the deletion protocol. Its tests search every state of the model, to check that the
// protocol never loses the last good copy of a file. The package has only tests, and shares no code with the real
// protocol in package deletion.
//
// In the model, three sites hold one file. Any site may try to delete its copy, any number of times. That site is the
// deleter, and the sites that it relies on are its keepers. A keeper's promise is what the real protocol calls a lease,
// and the term is how long a promise lasts. One attempt has these steps:
//
//  1. The deleter takes its lock. That fails while it has an unexpired promise to another site, and it makes no promise
//     while it holds the lock.
//  2. The deleter asks keepers to promise to keep their copies for a term. A keeper makes its promise durable before it
//     replies. After a restart, the promise lasts for a whole term again.
//  3. The sites probe: each plants a new name beside its copy, and the others look for that name. A keeper that shares
//     the deleter's storage does not count, and keepers that share storage with each other count as one.
//  4. The deleter durably records its intent, and then hides its file by renaming it.
//  5. The keepers prove their copies. They open their files anew, and hash every byte. If two independent copies would
//     remain, they hash only a sample.
//  6. The deleter checks that less than half a term has passed.
//  7. The deleter erases the hidden file. After a failure or a crash, it puts the file back instead.
//  8. The deleter releases the promises.
//
// Meanwhile sites crash, messages are lost, and time passes. Sites may share storage and see it through caches, and a
// copy may have rotted, which means that its bytes are silently wrong. The property to check is that a good copy always
// remains, either under its name or hidden by a site that will put it back.
//
// The property depends on the following assumptions. For each of the first six, a test shows that a copy is lost
// without it.
//
//   - If two sites share storage, at least one of them sees a name that the other has just created. Otherwise the
//     protocol is safe only if nothing has rotted, and neither site can open a file by its old name after a rename.
//   - A cache may let a site open a file that another site has renamed, as NFS does, but not a file that has been
//     erased.
//   - If caches open renamed files, then only one of the copies is shared. A promise binds only the site that made it,
//     and not the other users of its storage.
//   - At least one of the sampled copies is good, since sampling may miss any rot.
//   - No copy rots between its proof and the erasing of another copy.
//   - The deleter erases within half a term of its last check. Clocks may show any time, but the difference between
//     their rates must fit within that margin.
//   - Sites tell the truth, a sync really makes data durable, and a message of one attempt is never mistaken for a
//     message of another.
package model
