CREATE TABLE "__items__" (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  title text NOT NULL,
  etag text NOT NULL DEFAULT gen_random_uuid()
);
