package tpc

import (
	"hash/crc32"

	"github.com/tpckv/tpckv/kv"
)

// onVoteRequest runs each transaction as an action, and logs the batch. The
// votes leave after the sync.
func (p *Participant) onVoteRequest(request *VoteRequest) error {
	// What follows a refused batch is void with it. To log it would leave a gap,
	// which a later master must take for a batch that was committed and forgotten.
	if p.refused != 0 {
		p.syncThenSend(&Vote{Batch: request.Batch, Refused: kv.Unavailable}, 0)
		return nil
	}
	batch, err := p.begin(request.Batch)
	v := voter{request: request, partitions: p.state.Catalog.Partitions}
	if err == nil {
		err = v.voteOn(batch)
	}
	refused, err := failure(err)
	switch {
	case err != nil:
		return err
	case refused != kv.OK:
		p.refused = request.Batch
		// Nothing was logged, but earlier ACKs count on a vote to cause a sync.
		p.syncThenSend(&Vote{Batch: request.Batch, Refused: refused}, 0)
	default:
		p.records = append(p.records, v.record)
		p.syncThenSend(v.vote, v.returned+overhead*len(v.vote.Results))
	}
	return nil
}

// A voter works out one slave's vote on one batch.
type voter struct {
	request    *VoteRequest
	partitions int

	vote     *Vote
	record   *Record
	touched  PartitionSet
	sums     [MaxPartitions]uint64
	returned int // bytes of values in the vote
}

func (v *voter) voteOn(batch Batch) error {
	request := v.request
	v.vote = &Vote{Batch: request.Batch}
	v.record = &Record{
		Batch: request.Batch, Partitions: request.Partitions, Slaves: request.Slaves,
		Txns: make([]TxnRecord, len(request.Txns)),
	}
	for i, part := range request.Txns {
		if err := v.run(batch.Begin(part.ID), part, &v.record.Txns[i]); err != nil {
			batch.Abort()
			return err
		}
	}
	v.vote.Digests = make([]Digest, 0, v.touched.Len())
	for p := range v.touched.All() {
		v.vote.Digests = append(v.vote.Digests, Digest{p, v.sums[p]})
	}
	v.record.Digests = v.vote.Digests
	return batch.Prepare(v.record)
}

// run votes on one transaction. A failure stops only the operations in its own
// partition: what a replica finds in one partition must not depend on which
// others it happens to hold.
func (v *voter) run(action Action, part Part, record *TxnRecord) error {
	e := evaluator{files: action, action: action, id: part.ID, now: v.request.Now}
	record.ID, record.Writes = part.ID, make([]Write, 0, len(part.Ops))
	var touched, failed PartitionSet
	for i := range part.Ops {
		op := &part.Ops[i]
		p := PartitionOf(op.Key, v.partitions)
		if touched |= p.set(); failed.Has(p) {
			continue
		}
		result, no, err := v.evaluate(&e, p, op)
		if err != nil {
			action.Abort()
			return err
		}
		v.sum(p, part.ID, &result)
		if !blind(op) {
			v.vote.Results = append(v.vote.Results, OpResult{part.ID, i, result})
		}
		if no {
			failed |= p.set()
			v.vote.Noes = append(v.vote.Noes, No{part.ID, i, result.Code})
		}
		record.note(op, &result)
	}
	v.touched |= touched
	if failed != 0 {
		action.Abort()
		record.refuse(part.Ops)
		return nil
	}
	if record.onlyRequestID() {
		action.UseReserve()
	}
	code, err := failure(action.Mark())
	if code != kv.OK {
		for p := range touched.All() {
			v.sum(p, part.ID, &kv.Result{Code: code})
		}
		v.vote.Noes = append(v.vote.Noes, No{part.ID, -1, code})
		record.refuse(part.Ops)
	}
	return err
}

// evaluate carries out op, and says whether that is a reason to vote no.
func (v *voter) evaluate(e *evaluator, p Partition, op *kv.Op) (result kv.Result, no bool, err error) {
	result, err = e.evaluate(p, op)
	if err != nil {
		code, err := failure(err)
		return kv.Result{Code: code}, true, err
	}
	if v.returned+len(result.Value) > kv.MaxTxnSize {
		// The vote is full. The master will try this in a batch of its own.
		return kv.Result{Code: kv.Unavailable}, true, nil
	}
	v.returned += len(result.Value)
	return result, result.Code != kv.OK && !op.Optional, nil
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// sum folds one result into its partition's digest.
func (v *voter) sum(p Partition, txn kv.Version, r *kv.Result) {
	flags := uint64(r.Code)<<2 | uint64(crc32.Checksum(r.Value, castagnoli))<<32
	if r.Found {
		flags |= 1
	}
	if r.Expired {
		flags |= 2
	}
	for _, x := range [...]uint64{uint64(txn), flags, uint64(r.Version), uint64(r.Size), uint64(r.Expiry), uint64(r.Number)} {
		v.sums[p] = scramble(v.sums[p] + x + 1)
	}
}

// note adds to t what op wrote.
func (t *TxnRecord) note(op *kv.Op, r *kv.Result) {
	if r.Expired {
		t.Writes = append(t.Writes, Write{kv.OpDelete, op.Space, op.Key})
	}
	if op.Kind.Writes() && r.Code == kv.OK {
		t.Writes = append(t.Writes, Write{op.Kind, op.Space, op.Key})
	}
}

// refuse makes t a no to ops.
func (t *TxnRecord) refuse(ops []kv.Op) {
	t.No, t.Writes = true, nil
	for i := range ops {
		t.note(&ops[i], &kv.Result{})
	}
}
