package main

import (
	"context"
	"log"
	"time"

	"github.com/jackc/pgx/v4/pgxpool"
)

// Statements that may run at once.
const readers = 2

// drain waits for one item, and takes with it whatever else is waiting.
func drain[Item any](queue chan Item, most int) []Item {
	batch := []Item{<-queue}
	for len(batch) < most {
		select {
		case item := <-queue:
			batch = append(batch, item)
		default:
			return batch
		}
	}
	return batch
}

type read struct {
	id   int64
	user user
	err  error
	done chan struct{}
}

// joinReads makes the gets that wait at the same time share a statement.
func (s *userStore) joinReads() {
	queue := make(chan *read, 4096)
	for i := 0; i < readers; i++ {
		go func() {
			for {
				s.readAll(drain(queue, 500))
			}
		}()
	}
	s.read = func(_ context.Context, id int64) (user, error) {
		r := &read{id: id, done: make(chan struct{})}
		queue <- r
		<-r.done
		return r.user, r.err
	}
}

func (s *userStore) readAll(reads []*read) {
	ids := make([]int64, len(reads))
	for i, r := range reads {
		ids[i] = r.id
	}
	found := make(map[int64]user, len(reads))
	rows, err := s.pool.Query(context.Background(), "SELECT "+userColumns+" FROM users WHERE id = ANY ($1)", ids)
	for err == nil && rows.Next() {
		var u user
		u, err = scanUser(rows)
		id, _ := parseID(u.ID)
		found[id] = u
	}
	rows.Close()
	if err == nil {
		err = rows.Err()
	}
	for _, r := range reads {
		var ok bool
		if r.user, ok = found[r.id]; !ok {
			r.err = errNotFound
		}
		if err != nil {
			r.err = err
		}
		close(r.done)
	}
}

type logRow struct {
	url            string
	status, length int32
}

// batchRows gives a recorder that stores the rows of every 10 ms in one statement. They wait in
// memory, so a crash loses them.
func batchRows(pool *pgxpool.Pool) func(logRow) {
	queue := make(chan logRow, 1<<16)
	go func() {
		for {
			var urls []string
			var statuses, lengths []int32
			for _, row := range drain(queue, 5000) {
				urls, statuses, lengths = append(urls, row.url), append(statuses, row.status), append(lengths, row.length)
			}
			_, err := pool.Exec(context.Background(),
				"INSERT INTO call_logs (url, status_code, body_length) SELECT * FROM unnest($1::text[], $2::int[], $3::int[])",
				urls, statuses, lengths)
			if err != nil {
				log.Print("failed to insert call log: ", err)
			}
			time.Sleep(10 * time.Millisecond)
		}
	}()
	return func(row logRow) { queue <- row }
}
