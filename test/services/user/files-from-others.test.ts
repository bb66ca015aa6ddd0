import fc from "fast-check";
import { expect, test } from "vitest";
import { splitCells, tableRowsOf } from "../../../src/services/user/files/cells.js";
import { fileFormats } from "../../../src/services/user/files/write-users.js";
import { read } from "./read-file.js";

const HEADER = "username,email,full_name\n";

test("an apostrophe before every text is removed, with a note", async () => {
  const { users, notes } = await read(
    `nickname,email,name,logins
"'noor","'noor@example.com","'Noor Vale",3
"''t","'t@example.com","''t Hart'",0
1234,"'=n@example.com",,1
'ed,'ed@example.com,Edited By Hand,0
added,added@example.com,'t Hooft,0`,
    { columns: { username: ["nickname"] } },
  );
  expect(users).toEqual([
    "noor/noor@example.com/Noor Vale",
    "'t/t@example.com/'t Hart'",
    "1234/=n@example.com/",
    "ed/ed@example.com/Edited By Hand",
    "added/added@example.com/'t Hooft",
  ]);
  expect(notes).toContainEqual(expect.stringMatching(/^line 2: every text starts with an apos/));
});

test("the apostrophe is also removed from ids and from each part of a name", async () => {
  const file = "id,username,email,given_name,family_name\n'7,'noor,'n@x,'Noor,'Vale";
  const { users, ids } = await read(file, { keepIds: true });
  expect([users, ids]).toEqual([["noor/n@x/Noor Vale"], ["7"]]);
});

test("apostrophes stay in our own export, in JSON, and in one row among others", async () => {
  const user = {
    id: "1",
    username: "'t",
    email: "'t@x",
    fullName: "'t Hart",
    createdAt: 0,
    updatedAt: 0,
  };
  for (const { header, lines } of Object.values(fileFormats))
    expect((await read(header + lines([user]))).users).toEqual(["'t/'t@x/'t Hart"]);
  const { users, notes } = await read(`${HEADER}a,a@x,A\n't,'t@x,'t Hart`);
  expect(users).toEqual(["a/a@x/A", "'t/'t@x/'t Hart"]);
  expect(notes).toEqual([expect.stringMatching(/^line 3: email .* starts with an apostrophe/)]);
});

test.each([
  ['username,email,notes\nbo,bo@x,"big\nal,al@x,ok\numa,uma@x,27"', 4],
  ['username,email,notes\nbo,bo@x,"big\numa,uma@x,27"', 3],
  ['username,notes,email\nbo,"big,bo@x\numa,27",uma@x', 3],
  ['notes;username;email\n"big;bo;bo@x\n27";uma;uma@x', 3],
  ['username\temail\tnotes\nbo\tbo@x\t"big\numa\tuma@x\t27"', 3],
])("two stray quotes that would merge the users of %j are a fault", async (file, last) => {
  expect((await read(file)).rows).toEqual([
    expect.stringMatching(
      `^2: a cell in quotes runs on to line ${last}, over lines that look like`,
    ),
  ]);
});

test("a cell with line breaks, commas and addresses is no fault if it holds no row", async () => {
  const file = `username,notes,email
a,"Ask b@x, or\nc@x, on Mondays",a@x
d,"1 High St\nLeeds, UK",d@x`;
  expect((await read(file)).users).toEqual(["a/a@x/", "d/d@x/"]);
});

test("an empty name is taken from the row's other name columns", async () => {
  const table = `login,firstName,lastName,displayName,email
a,Ada,Lovelace,Countess,a@x
b,Bo,Lind,,b@x
c,,Cher, ,c@x
d,,,,d@x`;
  expect((await read(table)).users).toEqual([
    "a/a@x/Countess",
    "b/b@x/Bo Lind",
    "c/c@x/Cher",
    "d/d@x/",
  ]);
  const chosen = await read(table, { columns: { full_name: ["displayName"] } });
  expect(chosen.users[1]).toBe("b/b@x/");
  const json = '{"login":"a","email":"a@x","full_name":null,"display_name":"Ada","surname":"L"}';
  expect((await read(json)).users).toEqual(["a/a@x/Ada"]);
});

const IVO = { username: "ivo", email: "ivo@x", first_name: "Ivo", last_name: "Kos" };
const NAME = { givenName: "Ivo", familyName: "Kos" };

test.each<[string, unknown, object?]>([
  ["Django", [{ model: "auth.user", pk: 4, fields: IVO }]],
  ["Django, with --column", [{ pk: 4, fields: IVO }], { username: ["fields.username"] }],
  [
    "Okta",
    [
      {
        id: "0u",
        profile: {
          login: "ivo",
          email: "ivo@x",
          firstName: "Ivo",
          lastName: "Kos",
          displayName: null,
        },
      },
    ],
  ],
  ["JSON:API", { data: [{ type: "users", id: "4", attributes: IVO }] }],
  ["Elasticsearch", { _id: "4", _source: IVO }],
  ["Rails", [{ user: { login: "ivo", email: "ivo@x", name: "Ivo Kos" } }]],
  [
    "Rails, with --column",
    [{ user: { login: "ivo", email: "ivo@x", name: "Ivo Kos" } }],
    { username: ["user.login"], full_name: ["user.name"] },
  ],
  [
    "Microsoft Graph",
    { value: [{ mailNickname: "ivo", mail: "ivo@x", displayName: "Ivo Kos" }] },
    { username: ["mailNickname"] },
  ],
  [
    "SCIM",
    { totalResults: 1, Resources: [{ userName: "ivo", name: NAME, emails: [{ value: "ivo@x" }] }] },
    { email: ["emails.0.value"] },
  ],
  [
    "Cognito",
    {
      Users: [
        {
          Username: "ivo",
          Attributes: [
            { Name: "name", Value: "Ivo Kos" },
            { Name: "email", Value: "ivo@x" },
          ],
        },
      ],
    },
  ],
  [
    "any depth, with --column",
    [{ ...IVO, email: undefined, a: { b: { c: "ivo@x" } } }],
    { email: ["a.b.c"] },
  ],
  ["a user with nested people", [{ ...IVO, manager: { email: "m@x" }, profile: { email: "p@x" } }]],
])("reads the JSON of %s", async (_, json, columns = {}) => {
  expect((await read(JSON.stringify(json), { columns })).users).toEqual(["ivo/ivo@x/Ivo Kos"]);
});

test("nested JSON keeps Django's ids, and never gives a wrong email", async () => {
  expect((await read(JSON.stringify([{ pk: 4, fields: IVO }]), { keepIds: true })).ids).toEqual([
    "4",
  ]);
  const lines = [
    '{"username":"a","manager":{"email":"m@x"}}',
    '{"pk":1,"fields":{"username":"a","email":"a@x","email":"b@x"}}',
    '{"username":"a","profile":{"email":"a@x"},"traits":{"email":"b@x"}}',
    '{"username":"a","emails":["a@x"]}',
  ];
  expect((await read(lines.join("\n"))).users).toEqual([
    "a//",
    "has a key twice",
    expect.stringContaining("could each be email"),
    expect.stringContaining("--column email=KEY.KEY"),
  ]);
});

test.each<[string, object, string]>([
  ["Email Address,Name\na@x,Ada", { username: ["Email Address"] }, "a@x/a@x/Ada"],
  ["username,name\na@x,Ada", { email: ["username"] }, "a@x/a@x/Ada"],
  ["email,mail\na@x,b@x", { username: ["email"] }, "a@x/b@x/"],
  ["first name,last name,email\nAda,L,a@x", { username: ["first name"] }, "Ada/a@x/Ada L"],
  ['[{"email":"a@x"}]', { username: ["email"] }, "a@x/a@x/"],
  [
    "First Name [Required],Last Name [Required],Email Address [Required]\nAda,L,a@x",
    { username: ["Email Address [Required]"] },
    "a@x/a@x/Ada L",
  ],
])("one column of %j fills two fields", async (file, columns, user) => {
  expect((await read(file, { columns })).users).toEqual([user]);
});

// In quadratic time, these would take hours.
test.each([
  ["the file ends", ""],
  ["a later quote is followed by text", 'z,z@x,"Z" z\n'],
])("60,000 rows that each leave a quote open are rejected when %s", async (_, end) => {
  const { rows } = await read(HEADER + 'u1",u1@example.com,"N\n'.repeat(60_000) + end);
  expect(rows).toHaveLength(end === "" ? 60_000 : 60_001);
  expect(rows.filter((row, at) => !row.startsWith(`${at + 2}: a quote is not closed`))).toEqual([]);
});

test("rows are split as if reading started again after each rejected line", async () => {
  function slowRows(lines: string[], dialect) {
    const rows = [];
    for (let start = 0; start < lines.length; ) {
      let [end, cells] = [start, "open" as ReturnType<typeof splitCells>];
      while (cells === "open" && end < lines.length)
        cells = splitCells(lines.slice(start, ++end).join("\n"), dialect);
      rows.push({ line: start + 1, cells: Array.isArray(cells) ? cells : undefined });
      start = Array.isArray(cells) ? end : start + 1;
    }
    return rows;
  }
  const line = fc.string({ unit: fc.constantFrom(...'"""a ,\t'), maxLength: 6 });
  const property = fc.asyncProperty(
    fc.array(line),
    fc.constantFrom(",", "\t"),
    async (lines, separator) => {
      const dialect = { separator, quote: '"' };
      const rows = [];
      for await (const piece of tableRowsOf(
        lines.map((one) => `${one}\n`),
        dialect,
        1,
      ))
        rows.push(...piece);
      expect(rows).toEqual(slowRows(lines, dialect));
    },
  );
  await fc.assert(property, { seed: 18, numRuns: 2000 });
});
