-- A person has at most one user. Users without a link are not in the index.
CREATE UNIQUE INDEX CONCURRENTLY users_person_unique ON users (issuer, subject)
  WHERE subject IS NOT NULL;
