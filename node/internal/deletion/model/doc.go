// Package model is a model of the deletion protocol, which its tests search exhaustively. It has no other code.
//
// Three sites hold one file, and any of them may try to delete it, any number of times:
//
//  1. The deleter takes its lock. That fails while a promise binds it, and it makes no promise while it has the lock.
//  2. It asks keepers to promise to keep their copies for a term. A promise is durable before the reply, and binds
//     for a whole term again after a restart.
//  3. Each side plants a new name beside its copy, and the other looks for it. A keeper that shares the deleter's
//     storage does not count, and keepers that share with each other count as one.
//  4. The deleter durably records its intent, and then hides its file by renaming it.
//  5. The keepers open their files afresh. They hash every byte, unless two independent copies remain.
//  6. The deleter checks that less than half a term has passed.
//  7. It erases the hidden file. After a failure or a crash, it puts the file back instead.
//  8. It releases the promises.
//
// Meanwhile sites crash, messages are lost, and time passes. Sites may share storage and see it through caches, and a
// copy may have rotted. The property is that a good copy always remains, under its name or about to be put back.
//
// The property rests on these assumptions. A test shows a loss without each of the first six.
//
//   - Of two sites that share storage, at least one sees a name that the other has just made. If neither does, the
//     protocol is safe only while nothing has rotted and neither site can open a file by a name that it has lost.
//   - A cache may open a file that another site has renamed, as NFS does, but not one that has been erased.
//   - If caches open renamed files, only one of the copies is shared. A promise binds a site, and not the other users
//     of its storage.
//   - Sampling may miss any rot, so of the copies that are sampled, at least one is good.
//   - No copy rots between its proof and the erasing of another.
//   - The deleter erases within half a term of its last check. Clocks may differ by anything, but their rates by
//     less than that margin.
//   - Sites tell the truth, syncs are honest, and a message of one attempt is never taken for another's.
package model
