package main

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/jackc/pgconn"
	"github.com/jackc/pgx/v4"
	"github.com/jackc/pgx/v4/pgxpool"

	userv1 "bench/gen/user/v1"
)

const userColumns = "id, username, email, full_name, created_at, updated_at"

type user struct {
	ID        string `json:"id"`
	Username  string `json:"username"`
	Email     string `json:"email"`
	FullName  string `json:"full_name"`
	CreatedAt int64  `json:"created_at"`
	UpdatedAt int64  `json:"updated_at"`
	Etag      string `json:"etag"`
}

type userPage struct {
	Users         []user `json:"users"`
	NextPageToken string `json:"next_page_token"`
}

type userStore struct {
	pool *pgxpool.Pool
	read func(context.Context, int64) (user, error)
}

func newUserStore(pool *pgxpool.Pool) *userStore {
	s := &userStore{pool: pool}
	s.read = s.readOne
	return s
}

func scanUser(row pgx.Row) (user, error) {
	var u user
	var id int64
	var created, updated time.Time
	err := row.Scan(&id, &u.Username, &u.Email, &u.FullName, &created, &updated)
	digits := strconv.FormatInt(id, 10)
	// The peer has no update, so every user is at its first version.
	u.ID, u.Etag = "usr_"+digits, digits+".1"
	u.CreatedAt, u.UpdatedAt = created.Unix(), updated.Unix()
	return u, err
}

func parseID(text string) (int64, bool) {
	id, err := strconv.ParseInt(strings.TrimPrefix(text, "usr_"), 10, 64)
	return id, err == nil && strings.HasPrefix(text, "usr_")
}

func (s *userStore) get(ctx context.Context, publicID string) (user, error) {
	id, ok := parseID(publicID)
	if !ok {
		return user{}, errNotFound
	}
	return s.read(ctx, id)
}

func (s *userStore) readOne(ctx context.Context, id int64) (user, error) {
	u, err := scanUser(s.pool.QueryRow(ctx, "SELECT "+userColumns+" FROM users WHERE id = $1", id))
	if errors.Is(err, pgx.ErrNoRows) {
		return u, errNotFound
	}
	return u, err
}

func (s *userStore) create(ctx context.Context, given user) (user, error) {
	name, email := strings.TrimSpace(given.Username), strings.TrimSpace(given.Email)
	fullName := strings.TrimSpace(given.FullName)
	if name == "" || utf8.RuneCountInString(name) > 64 || utf8.RuneCountInString(fullName) > 256 ||
		len(email) > 254 || !strings.Contains(email, "@") {
		return user{}, errInput
	}
	u, err := scanUser(s.pool.QueryRow(ctx,
		"INSERT INTO users (username, email, full_name) VALUES ($1, $2, $3) RETURNING "+userColumns,
		name, email, fullName))
	var refusal *pgconn.PgError
	if errors.As(err, &refusal) && refusal.Code == "23505" {
		return u, errExists
	}
	return u, err
}

// list gives the page after token, which is the id of the last user on the page before.
func (s *userStore) list(ctx context.Context, size int, token string) (userPage, error) {
	after, ok := parseID(token)
	if !ok && token != "" {
		return userPage{}, errInput
	}
	if size <= 0 {
		size = 50
	} else if size > 1000 {
		size = 1000
	}
	rows, err := s.pool.Query(ctx,
		"SELECT "+userColumns+" FROM users WHERE id > $1 ORDER BY id LIMIT $2", after, size+1)
	if err != nil {
		return userPage{}, err
	}
	defer rows.Close()
	users := make([]user, 0, size+1)
	for rows.Next() {
		u, err := scanUser(rows)
		if err != nil {
			return userPage{}, err
		}
		users = append(users, u)
	}
	if len(users) > size {
		return userPage{users[:size], users[size-1].ID}, rows.Err()
	}
	return userPage{users, ""}, rows.Err()
}

func (s *userStore) getUser(ctx context.Context, request *userv1.GetUserRequest) (*userv1.GetUserResponse, error) {
	u, err := s.get(ctx, request.Id)
	if err != nil {
		return nil, err
	}
	return &userv1.GetUserResponse{User: &userv1.User{
		Id: u.ID, Username: u.Username, Email: u.Email, FullName: u.FullName,
		CreatedAt: u.CreatedAt, UpdatedAt: u.UpdatedAt, Etag: u.Etag,
	}}, nil
}
