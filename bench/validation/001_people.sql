CREATE TABLE people (id uuid PRIMARY KEY, name text NOT NULL, email text NOT NULL, age int NOT NULL);
INSERT INTO people VALUES ('8c0e4f6a-52b1-4f0e-9d57-0a1b2c3d4e5f', 'Ada', 'a@b.example', 36);
