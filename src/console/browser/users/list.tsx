import type { JSX } from "preact";
import type { ApiClient } from "../api/client.js";
import type { User, UserPage } from "../api/types.js";
import { formatDate } from "../ui/format.js";
import { Pager, usePaging } from "../ui/paging.js";
import { useResource } from "../ui/requests.js";
import { Empty, Loaded } from "../ui/states.js";
import { useLiveUsers } from "./live.js";

const PAGE_SIZE = 25;

interface UserListProps {
  readonly client: ApiClient;
  readonly search: string;
  /** The list is read again when this changes. */
  readonly version: number;
  /** Absent if the key may not write. */
  readonly onEdit: ((user: User) => void) | undefined;
  /** The feed has reported a change. */
  onChange(): void;
}

export function UserList({
  client,
  search,
  version,
  onEdit,
  onChange,
}: UserListProps): JSX.Element {
  const feed = useLiveUsers(client, onChange);
  const paging = usePaging(search);
  const query = { search, page_size: PAGE_SIZE, page_token: paging.token };
  const resource = useResource<UserPage>(client, "users", query, version);
  return (
    <section class="card listing" aria-label="List of users">
      <div class="bar">
        <h2>{search === "" ? "All users" : "Matching users"}</h2>
        <small class={`key ${feed === "Live" ? "tone-good" : "tone-warn"}`} role="status">
          {feed}
        </small>
      </div>
      <Loaded what="the users" resource={resource}>
        {({ users, next_page_token }) => (
          <>
            {users.length > 0 ? (
              <UserTable users={users} onEdit={onEdit} />
            ) : (
              <NoUsers search={search} isFirstPage={paging.number === 1} />
            )}
            <Pager paging={paging} next={next_page_token} />
          </>
        )}
      </Loaded>
    </section>
  );
}

function NoUsers({ search, isFirstPage }: { search: string; isFirstPage: boolean }): JSX.Element {
  if (!isFirstPage) return <Empty title="No more users">This page has become empty.</Empty>;
  if (search !== "") return <Empty title="Nobody matches">Try fewer or shorter words.</Empty>;
  return (
    <Empty title="No users yet">
      Create one, or bring many in with <code>twotier users import</code>.
    </Empty>
  );
}

function UserTable(props: { users: readonly User[] } & Pick<UserListProps, "onEdit">): JSX.Element {
  const { users, onEdit } = props;
  return (
    <table class="users">
      <thead>
        <tr>
          <th>Username</th>
          <th>Full name</th>
          <th class="wide-only">Email</th>
          <th class="id wide-only">ID</th>
          <th class="time wide-only">Changed</th>
        </tr>
      </thead>
      <tbody>
        {users.map((user) => (
          <tr key={user.id}>
            <td>
              {onEdit ? (
                <button
                  type="button"
                  class="link"
                  aria-label={`Edit ${user.username}`}
                  onClick={() => onEdit(user)}
                >
                  {user.username}
                </button>
              ) : (
                user.username
              )}
              <small class="narrow-only">{user.email}</small>
            </td>
            <td>{user.full_name}</td>
            <td class="wide-only">{user.email}</td>
            <td class="wide-only muted">{user.id}</td>
            <td class="time wide-only muted">{formatDate(user.updated_at)}</td>
          </tr>
        ))}
      </tbody>
    </table>
  );
}
