import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { User } from "../api/types.js";
import type { Session } from "../session.js";
import { Filter } from "../ui/form.js";
import { NotAllowed } from "../ui/states.js";
import { Editor } from "./editor.js";
import { UserList } from "./list.js";

export function UsersView({ session: { client, scopes } }: { session: Session }): JSX.Element {
  const canRead = scopes.includes("users:read");
  const canWrite = scopes.includes("users:write");
  const [search, setSearch] = useState("");
  const [version, setVersion] = useState(0);
  const [editing, setEditing] = useState<User | "new">();
  const [outcome, setOutcome] = useState("");
  const refresh = (): void => setVersion((before) => before + 1);

  function close(done: string = ""): void {
    setEditing(undefined);
    setOutcome(done);
    if (done !== "") refresh();
  }

  return (
    <>
      <div class="bar">
        <h1>Users</h1>
        <p class="outcome good" role="status">
          {outcome}
        </p>
        {canRead && <Filter label="Search users" value={search} onChange={setSearch} />}
        {canWrite && (
          <button type="button" class="primary" onClick={() => setEditing("new")}>
            New user
          </button>
        )}
      </div>
      {canRead ? (
        <UserList
          client={client}
          search={search}
          version={version}
          onChange={refresh}
          onEdit={canWrite ? setEditing : undefined}
        />
      ) : (
        <NotAllowed what="users" scope="users:read" />
      )}
      {!canWrite && (
        <p class="muted">
          Changing users needs a key with the scope <code>users:write</code>.
        </p>
      )}
      {editing && (
        <Editor client={client} user={editing === "new" ? undefined : editing} onClose={close} />
      )}
    </>
  );
}
