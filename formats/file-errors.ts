import { type ErrorCode, UserError } from '../errors.js';

const SYSTEM_CAUSES: Record<string, string> = {
  ENOENT: 'no such file or folder',
  EISDIR: 'it is a folder, not a file',
  ENOTDIR: 'part of the path is a file, not a folder',
  EACCES: 'permission denied',
  EPERM: 'permission denied',
  EROFS: 'the file system is read-only',
  ENOSPC: 'the disk is full',
  EDQUOT: 'the disk quota is used up',
  ENOTEMPTY: 'the folder is not empty',
  ELOOP: 'its symbolic links form a loop',
  ENAMETOOLONG: 'the name is too long',
};

/** Messages quote names from untrusted files, which may hold line breaks and terminal escapes. */
export function oneLine(text: string, limit = 600): string {
  const line = text
    .slice(0, limit)
    .replace(/[\p{Cc}\p{Zl}\p{Zp}]+/gu, ' ')
    .trim();
  return text.length > limit ? `${line}…` : line;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function fileError(path: string, cause: string, code: ErrorCode = 'BAD_FILE'): UserError {
  return new UserError(`${oneLine(path, 4096)}: ${oneLine(cause)}`, { code, path });
}

/** A failed system call as a UserError about `path`. Any other error comes back unchanged. */
export function explainSystemError(path: string, action: 'read' | 'write', error: unknown): unknown {
  if (!(error instanceof Error && 'syscall' in error && 'code' in error)) return error;
  const code = error.code === 'ENOENT' ? 'NOT_FOUND' : 'FILE_SYSTEM';
  return fileError(path, `cannot ${action} it: ${SYSTEM_CAUSES[String(error.code)] ?? error.message}`, code);
}

/** Whatever stops a parser is the file's fault, also when a library or a bounds check noticed it first. */
export function explainParseError(path: string, format: string, error: unknown): UserError {
  const explained = explainSystemError(path, 'read', error);
  return explained instanceof UserError ? explained : fileError(path, `not a valid ${format}: ${messageOf(error)}`);
}

export function parsing<T>(path: string, format: string, parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    throw explainParseError(path, format, error);
  }
}

export function accessing<T>(path: string, action: 'read' | 'write', access: () => T): T {
  try {
    return access();
  } catch (error) {
    throw explainSystemError(path, action, error);
  }
}
