package model

const (
	maxSites = 4
	// term is how long a promise lasts. The model's unit of time is half a term.
	term = 2
)

// A step is a part of the protocol that a test can leave out, to show that the part is needed.
type step string

const (
	lockRespectsPromises step = "a site that is bound does not delete"
	lockRefusesPromises  step = "a site that deletes does not promise"
	askForPromises       step = "keepers promise"
	promiseIsDurable     step = "a promise is durable"
	promiseRestarts      step = "a promise binds afresh after a restart"
	keeperLooks          step = "the keeper looks for the deleter's probe"
	deleterLooks         step = "the deleter looks for the keeper's probe"
	keepersProbe         step = "keepers probe each other"
	recordIntent         step = "the intent is recorded"
	hideFirst            step = "the file is hidden before the proof"
	keepersRead          step = "keepers read their copies"
	openAfresh           step = "keepers open their files afresh"
	hashEveryByte        step = "a lone copy is hashed whole"
	checkFreshness       step = "the promises are checked for freshness"
	putBackOnFailure     step = "the file is put back after a failure"
	putBackAfterCrash    step = "the file is put back after a crash"
	releaseLast          step = "promises are released only at the end"
)

// A view says how a site sees other sites' changes to shared storage. With the zero value, it sees every change
// immediately.
type view struct {
	// missesNewNames models a cache of folder listings, in which another site's probe may not appear.
	missesNewNames bool
	// opensOldNames models a cache of names and data, through which a file that another site has hidden can still be
	// read.
	opensOldNames bool
}

// A world is the configuration of one search: everything that does not change from state to state.
type world struct {
	sites int
	// storage gives, for each site, the index of the physical file that is its copy. Sites that share storage have the
	// same index.
	storage [maxSites]int
	views   [maxSites]view // Indexed by site.
	// rotten marks the files that have rotted before the search starts. It is indexed by file.
	rotten [maxSites]bool
	// passive marks the sites that never delete.
	passive [maxSites]bool
	// without is the step that is left out of the protocol, if any.
	without step

	// Each of the remaining fields breaks one of the assumptions in the package comment.
	cachesOpenErased    bool
	rotsAtAnyTime       bool
	pausesBeforeErasing bool
}

// has reports whether the protocol in this world includes a step.
func (w *world) has(s step) bool { return w.without != s }

// A stage is a site's progress in a deletion. The site holds its lock in every stage except idle.
type stage uint8

const (
	idle       stage = iota // The site is not deleting.
	asking                  // The site is collecting promises.
	probed                  // The site has chosen the keepers that count.
	intending               // The site has recorded its intent, and hides its file next.
	proving                 // The site is collecting the keepers' proofs.
	erasing                 // The site has passed its last check, and erases its file next.
	recovering              // The site has crashed with an intent recorded, and must put its file back.
)

// A siteSet has one bit for each site.
type siteSet uint8

func (s siteSet) has(site int) bool        { return s&(1<<site) != 0 }
func (s siteSet) with(site int) siteSet    { return s | 1<<site }
func (s siteSet) without(site int) siteSet { return s &^ (1 << site) }

// An attempt is the state of a deletion that the deleter keeps in memory, and so loses in a crash.
type attempt struct {
	stage stage
	// keepers are the sites that the deleter relies on, and that have not given their proof yet.
	keepers siteSet
	// sampling is set if the keepers hash only a sample of their copies, which may miss rot.
	sampling bool
	// late is set once half a term has passed since the deleter took its lock.
	late bool
}

// A site is the state of one site: its current attempt, and its durable records.
type site struct {
	attempt
	// intent is the durable record that the site may have hidden its file.
	intent bool
	// promises has the time left on this site's promise to each deleter, or zero.
	promises [maxSites]uint8
}

// A file is one physical copy.
type file struct {
	hiddenBy siteSet // The site that has hidden the file. The set is empty while the file has its name.
	erased   bool
	rotten   bool
}

// A state is everything that changes during a search. It has no pointers, so each move works on its own copy, and a
// state can be a map key.
type state struct {
	sites [maxSites]site
	files [maxSites]file
}

// An action describes a move, for printing a trace. In its format, %[1]s is the name of site and %[2]s is the name of
// other.
type action struct {
	format      string
	site, other int
}

// A visitor is called for each possible move, with the state that results.
type visitor func(action, state)

// start returns the initial state. Files that no site uses count as erased.
func (w *world) start() state {
	var s state
	for f := range s.files {
		s.files[f].erased = true
	}
	for _, f := range w.storage[:w.sites] {
		s.files[f] = file{rotten: w.rotten[f]}
	}
	return s
}

// goodCopies counts the undamaged files that either have their name, or are hidden by a site that knows it must put
// them back.
func (w *world) goodCopies(s state) int {
	count := 0
	for _, f := range s.files {
		findable := f.hiddenBy == 0
		for i := range w.sites {
			remembers := s.sites[i].intent || s.sites[i].stage != idle
			if f.hiddenBy.has(i) && remembers {
				findable = true
			}
		}
		if findable && !f.erased && !f.rotten {
			count++
		}
	}
	return count
}

// moves calls visit for every move that is possible in a state.
func (w *world) moves(s state, visit visitor) {
	for i := range w.sites {
		w.advance(s, i, visit)
		w.giveUp(s, i, visit)
		w.release(s, i, visit)
		w.crash(s, i, visit)
		w.rot(s, i, visit)
	}
	w.passTime(s, visit)
}

// advance visits the moves in which a deleter takes its next step successfully.
//
// In this method and those below, d is the index of a deleter, and k is the index of a keeper.
func (w *world) advance(s state, d int, visit visitor) {
	switch s.sites[d].stage {
	case idle:
		w.lock(s, d, visit)
	case asking:
		for k := range w.sites {
			w.ask(s, d, k, visit)
		}
		w.probe(s, d, visit)
	case probed:
		s.sites[d].stage = intending
		s.sites[d].intent = w.has(recordIntent)
		visit(action{"%[1]s gets ready to hide its file", d, d}, s)
	case intending:
		w.hide(s, d, visit)
	case proving:
		for k := range w.sites {
			w.prove(s, d, k, visit)
		}
		w.checkPromises(s, d, visit)
	case erasing:
		s.files[w.storage[d]] = file{erased: true}
		w.finish(&s, d, false)
		visit(action{"%[1]s erases its file", d, d}, s)
	case recovering:
		w.finish(&s, d, w.has(putBackAfterCrash))
		visit(action{"%[1]s ends its recovery", d, d}, s)
	}
}

// lock starts an attempt, if the site may delete.
func (w *world) lock(s state, d int, visit visitor) {
	bound := s.sites[d].promises != [maxSites]uint8{}
	if w.passive[d] || s.files[w.storage[d]].erased || bound && w.has(lockRespectsPromises) {
		return
	}
	s.sites[d].stage = asking
	visit(action{"%[1]s takes its lock", d, d}, s)
}

// ask has a deleter ask a keeper for a promise. The reply may arrive or be lost. A lost request changes nothing, and so
// needs no move.
func (w *world) ask(s state, d, k int, visit visitor) {
	refuses := s.sites[k].stage != idle && w.has(lockRefusesPromises) && w.has(askForPromises)
	if k == d || s.sites[d].keepers.has(k) || refuses {
		return
	}
	if w.has(askForPromises) {
		s.sites[k].promises[d] = term
		visit(action{"%[2]s promises, and its reply to %[1]s is lost", d, k}, s)
	}
	s.sites[d].keepers = s.sites[d].keepers.with(k)
	visit(action{"%[1]s gets a promise from %[2]s", d, k}, s)
}

// finds reports whether a site is certain to find a name that another site has planted. In the model a probe misses
// whenever it could miss, since that is the more dangerous case.
func (w *world) finds(looker, planter int) bool {
	return w.storage[looker] == w.storage[planter] && !w.views[looker].missesNewNames
}

// probe reduces the deleter's keepers to those whose copies seem independent, and decides whether sampling is enough.
func (w *world) probe(s state, d int, visit visitor) {
	var counted siteSet
	count := 0
	for k := range w.sites {
		keeperFinds := w.has(keeperLooks) && w.finds(k, d)
		deleterFinds := w.has(deleterLooks) && w.finds(d, k)
		shares := keeperFinds || deleterFinds
		for other := range k {
			if w.has(keepersProbe) && counted.has(other) && (w.finds(k, other) || w.finds(other, k)) {
				shares = true
			}
		}
		if s.sites[d].keepers.has(k) && !shares {
			counted = counted.with(k)
			count++
		}
	}
	if count == 0 {
		return
	}

	s.sites[d].stage = probed
	s.sites[d].keepers = counted
	s.sites[d].sampling = count > 1 || !w.has(hashEveryByte)
	if s.sites[d].sampling {
		visit(action{"%[1]s probes, and settles for sampling", d, d}, s)
	} else {
		visit(action{"%[1]s probes, and counts one other copy", d, d}, s)
	}
}

// hide has the deleter rename its file, unless another site has already hidden or erased that file.
func (w *world) hide(s state, d int, visit visitor) {
	f := &s.files[w.storage[d]]
	if f.erased || f.hiddenBy != 0 {
		return
	}
	s.sites[d].stage = proving
	if !w.has(hideFirst) {
		visit(action{"%[1]s leaves its file in view", d, d}, s)
		return
	}
	f.hiddenBy = f.hiddenBy.with(d)
	visit(action{"%[1]s hides its file", d, d}, s)
}

// opens reports whether a keeper may succeed in opening its file.
func (w *world) opens(s state, k int) bool {
	f := s.files[w.storage[k]]
	cached := w.views[k].opensOldNames
	switch {
	case f.erased:
		return cached && w.cachesOpenErased
	case f.hiddenBy == 0:
		return true
	case f.hiddenBy.has(k): // A site always sees its own changes.
		return false
	default:
		return cached || !w.has(openAfresh)
	}
}

// prove has one keeper give its proof. A failed proof needs no move of its own, since the deleter can then only give
// up.
func (w *world) prove(s state, d, k int, visit visitor) {
	passes := w.opens(s, k) && (s.sites[d].sampling || !s.files[w.storage[k]].rotten)
	if !s.sites[d].keepers.has(k) || !passes && w.has(keepersRead) {
		return
	}
	s.sites[d].keepers = s.sites[d].keepers.without(k)
	visit(action{"%[2]s proves its copy to %[1]s", d, k}, s)
}

// checkPromises is the deleter's last check: every keeper has given its proof, and the promises are still fresh.
func (w *world) checkPromises(s state, d int, visit visitor) {
	if s.sites[d].keepers != 0 || s.sites[d].late && w.has(checkFreshness) {
		return
	}
	s.sites[d].attempt = attempt{stage: erasing}
	visit(action{"%[1]s decides to erase", d, d}, s)
}

// giveUp abandons an attempt. It models every failure: a refusal, a failed proof, a partition, or a disk error.
func (w *world) giveUp(s state, d int, visit visitor) {
	if stage := s.sites[d].stage; stage == idle || stage == recovering {
		return
	}
	w.finish(&s, d, w.has(putBackOnFailure))
	visit(action{"%[1]s gives up", d, d}, s)
}

// finish ends an attempt and frees the lock. If putBack is set, the deleter's hidden file gets its name back.
func (w *world) finish(s *state, d int, putBack bool) {
	if putBack {
		f := &s.files[w.storage[d]]
		f.hiddenBy = f.hiddenBy.without(d)
	}
	s.sites[d].attempt = attempt{}
	s.sites[d].intent = false
}

// release releases one keeper from its promise. The move is optional, so the search also covers a lost release message.
func (w *world) release(s state, d int, visit visitor) {
	stage := s.sites[d].stage
	if stage != idle && (w.has(releaseLast) || stage != erasing) {
		return
	}
	for k := range w.sites {
		next := s
		next.sites[k].promises[d] = 0
		visit(action{"%[1]s releases %[2]s", d, k}, next)
	}
}

// crash restarts a site immediately. The search also covers a site that stays down, as a site that makes no more moves.
func (w *world) crash(s state, i int, visit visitor) {
	crashed := &s.sites[i]
	crashed.attempt = attempt{}
	if crashed.intent {
		crashed.stage = recovering
	}

	format := "%[1]s crashes"
	switch {
	case !w.has(promiseIsDurable):
		crashed.promises = [maxSites]uint8{}
		format = "%[1]s crashes, and forgets its promises"
	case !w.has(promiseRestarts):
		crashed.promises = [maxSites]uint8{}
		format = "%[1]s crashes, and its clock comes back past the end of its promises"
	default:
		for d, left := range crashed.promises {
			if left > 0 {
				crashed.promises[d] = term
			}
		}
	}
	visit(action{format, i, i}, s)
}

// rot damages a copy during the search, but never the last good copy. It applies only with rotsAtAnyTime; in other
// worlds, all rot is present from the start.
func (w *world) rot(s state, i int, visit visitor) {
	if w.rotsAtAnyTime && w.goodCopies(s) > 1 {
		s.files[w.storage[i]].rotten = true
		visit(action{"the copy of %[1]s rots", i, i}, s)
	}
}

// passTime advances every clock by half a term. Unless pausesBeforeErasing is set, that happens at most once between a
// deleter's last check and its erasing.
func (w *world) passTime(s state, visit visitor) {
	for i := range w.sites {
		at := &s.sites[i]
		if at.stage == erasing && at.late && !w.pausesBeforeErasing {
			return
		}
		at.late = at.stage != idle && at.stage != recovering
		for d, left := range at.promises {
			at.promises[d] = max(left, 1) - 1
		}
	}
	visit(action{"half a term passes", 0, 0}, s)
}
