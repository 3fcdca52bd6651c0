// Talking to the daemon. Addresses are relative, so the console also works below a proxy's path.

export const session = { user: null, onLost: () => {} };

export class ApiError extends Error {
  constructor(message, field = null) {
    super(message);
    this.field = field;
  }
}

export const isAdmin = () => session.user?.role === "admin";

/** A tag for paths: at`accounts/${name}` escapes the name. */
export const at = (texts, ...names) => String.raw(texts, ...names.map(encodeURIComponent));

export function queryString(values) {
  const query = String(new URLSearchParams(Object.entries(values).filter(([, value]) => value)));
  return query && `?${query}`;
}

export const apiUrl = (path, query = {}) => `api/v1/${path}${queryString(query)}`;
export const get = (path, query) => request("GET", apiUrl(path, query));
export const send = (method, path, body = {}) => request(method, apiUrl(path), body);

const MAX_UPLOAD_BYTES = 32 * 2 ** 20; // the daemon's limit, told before a long wait

export async function upload(path, file, query) {
  if (file.size > MAX_UPLOAD_BYTES) throw new ApiError("The file is over the limit of 32 MB. Use the command line for it.", "file");
  return request("POST", apiUrl(path, { ...query, file_name: file.name }), file);
}

/** Lasts until a change is known to have arrived, so that trying again cannot pay twice. */
export const newReference = () => `console-${crypto.getRandomValues(new BigUint64Array(1))[0].toString(36)}`;

/** Shows a page with other values in its address, also if they are the same. */
export function navigate(page, values) {
  history.pushState(null, "", `#/${page}${queryString(values)}`);
  dispatchEvent(new HashChangeEvent("hashchange"));
}

export async function resume() {
  session.user = await request("GET", "session");
}

export async function logIn(token) {
  session.user = await request("POST", "session", { token });
}

export async function logOut() {
  await request("DELETE", "session");
  session.user = null;
}

async function request(method, url, body) {
  const isFile = body instanceof File;
  const headers = { "Content-Type": isFile ? "application/octet-stream" : "application/json", "X-CSRF-Token": session.user?.csrf ?? "" };
  let reply, content;
  try {
    reply = await fetch(url, { method, headers, body: isFile ? body : body && JSON.stringify(body) });
    content = await reply.json();
  } catch {
    throw new ApiError("The daemon does not answer.");
  }
  if (reply.ok) return content;
  if (reply.status === 401 && session.user) {
    session.user = null;
    session.onLost();
  }
  throw new ApiError(content.error, content.field);
}
