# shellcheck shell=bash
# Completion for treekey. Commands and options come from --help, and peers from the daemon.

_treekey_help() { "$@" --help 2>/dev/null; }

_treekey() {
  local program=$1 current=$2 previous=$3 command=() daemon=() operands=0 i words before=()
  # Bash splits --option=value, and HOST:PORT, into three words.
  for ((i = 1; i < COMP_CWORD; i++)); do
    case ${COMP_WORDS[i]} in
      =) ;;
      :) ((++i)) ;;
      *) before+=("${COMP_WORDS[i]}") ;;
    esac
  done
  [[ $current != = ]] || current=
  [[ $previous != = && ${COMP_WORDS[COMP_CWORD]} != = ]] || previous=${before[*]: -1}

  for ((i = 0; i < ${#before[@]}; i++)); do
    case ${before[i]} in
      -- | --exec) return ;;
      -c | --config | --socket) daemon+=("${before[@]:i++:2}") ;;
      --json | --prometheus | --fingerprint | --on-expiry | --no-address | --require-post-quantum) ;;
      --no-next | --no-wireguard | --adopt | --force | --replace | --help | -h) ;;
      --dry-run | --if-missing | --if-exists | --no-psk) ;;
      -*) ((++i)) ;;
      *)
        case ${command[*]} in
          '' | peer | identity) command+=("${before[i]}") ;;
          *) ((++operands)) ;;
        esac
        ;;
    esac
  done

  case $previous:$current in
    -c:* | --config:* | --socket:* | --out:* | --psk-file:* | --next-psk-file:* | --token-file:* | --state-dir:*)
      compopt -o filenames 2>/dev/null
      mapfile -t COMPREPLY < <(compgen -f -- "$current")
      return
      ;;
    --format:*)
      words='base64 hex'
      [[ ${command[*]} == new ]] || words+=' raw'
      ;;
    --group:*) words=$(compgen -g) ;;
    --interface:*) words=$(wg show interfaces 2>/dev/null) ;;
    *)
      if ((i > ${#before[@]})); then
        return # the value of some other option
      elif [[ $current == -* ]]; then
        words=$(_treekey_help "$program" "${command[@]}" | grep -E '^ +-' | grep -oE -- '--[a-z-]+')
      elif [[ ${command[*]} =~ ^(peer|identity)?$ ]]; then
        words=$(_treekey_help "$program" "${command[@]}" |
          sed -n '/^Subcommands:/I,/^$/s/^  \([a-z-]\+\) .*/\1/p')
      elif ((operands > 0)); then
        return
      elif [[ ${command[*]} == access ]]; then
        words=$(compgen -u)
      elif [[ ${command[*]} =~ ^(invite|join|peer\ (set|ensure|remove|renew-psk))$ ]]; then
        words=$("$program" "${daemon[@]}" peer list 2>/dev/null | awk 'NR > 1 { print $1 }')
      elif [[ ! ${command[*]} =~ ^(init|pubkey|genpsk|reload|(peer|identity)\ .*)$ ]]; then
        words=$("$program" "${daemon[@]}" status --prometheus --timeout 1s 2>/dev/null |
          sed -n 's/^treekey_peer_up{peer="\(.*\)"}.*/\1/p')
      fi
      ;;
  esac
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
}

complete -F _treekey treekey
