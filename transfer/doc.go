// Package transfer moves verified bytes between the members of a mesh.
//
// No program outside this module can use the package, because [Options] needs values of internal types. To move data
// from a program of your own, use package node.
//
// A node has one [Engine], which both fetches and serves. Most callers need only [Engine.Copy], which puts a dataset's
// files on the disk, and [Engine.Read], which streams ranges of one file. The engine only moves bytes: the node decides
// what to fetch, and package replica owns the files.
//
// # How bytes move
//
// A file is cut into chunks of 1 MiB. A dataset's list of files is cut into pages, and the chunks are numbered through
// all the files of a page. So a page and a range of numbers can name a part of one large file, or hundreds of small
// files. The fetching of some chunks is called a pull, and the destination drives all of it.
//
// Finding holders. The destination takes candidates from the DHT and from the catalog, and dials them. If that finds
// nobody, it surveys the mesh: it asks its neighbours, and their neighbours through them, who holds the dataset. From
// the first member that answers, it fetches the list of files and the hashes of the chunks.
//
// Routes. A route leads from the destination to a holder, either directly or through other sites, called hops. The
// destination spells out the whole route in every request, so no request can loop. It uses hops when it cannot reach a
// holder directly, when the settings make the direct link costly, or when a trial shows that a further route is faster.
//
// Tenders and quotes. Before it uses a route, the destination sends a tender along it. The answer is a quote, to which
// each site adds the rate, the queue and the cost of its link. Any site may refuse instead. The cheapest route wins,
// and so does each further route that saves more time than it costs.
//
// Offers. The destination subscribes to each holder's offers, which say which chunks the holder can send, and which it
// would have to recall from tape. A site also offers the chunks that its own running pulls have received. Many sites
// that want the same dataset therefore form a swarm, and fetch from each other.
//
// Lanes and spans. The bytes travel on lanes. A lane is a connection to one neighbour that carries nothing else. A
// route uses several lanes, and adds more for as long as that raises its rate. On each lane the destination requests
// spans, which are runs of consecutive chunks, and sends further requests before the first is answered. If a route
// fails, its spans go to the other routes.
//
// Relaying. A hop passes each span request on, and passes the response back. It keeps the bytes in a buffer for a short
// time, so that it fetches them only once when several destinations want them.
//
// Verifying. The destination checks every chunk against the publisher's hash before it writes the chunk or offers it to
// others. No holder and no hop needs to be trusted for the content. A route that delivers a damaged chunk becomes a
// last resort. Holders and hops, for their part, check every request against the dataset's readers.
//
// # Where the code is
//
// This package only wires together the packages in its internal folder:
//
//	pull      runs pulls: Copy, Read, Challenge and ReadBack
//	sched     decides which route fetches which span, and how many lanes it gets; no I/O
//	route     finds holders and routes, fetches lists and hashes, and sends tenders
//	serve     answers tenders, subscriptions to offers, and span requests
//	relay     passes spans on as a hop
//	buffer    keeps relayed spans on disk
//	lanes     keeps lanes open between pulls, and probes halted links
//	local     the node as the other packages see it: names, access checks, files to send
//	protocol  the messages on the wire
package transfer
