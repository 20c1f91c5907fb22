# Kills the programs that its parent leaves running. It reads these lines until the parent ends:
#
#   start RUN [GROUP]   RUN has begun; its process group is told as soon as it has one
#   end RUN             it has ended by itself, so a daemon that it left may stay
#   kill RUN [HOLDER]   its group was killed; kill its other descendants, and then HOLDER
#
# The processes of a run inherit XMLPUMP_RUN=$TOKEN.RUN. in their environment.
# Stdout and stderr are never written to. Others wait for them to close.

trap '' HUP INT TERM
exec 3>&2 2>/dev/null

# The living processes of the runs $1 and of the groups $2, with all their descendants.
members() {
    if [ -r /proc/self/stat ]; then
        marks=
        for run in $1; do marks="$marks -e XMLPUMP_RUN=$TOKEN.$run."; done
        grep -lsF $marks /proc/[0-9]*/environ
        grep -Hs '' /proc/[0-9]*/stat
    else
        ps -AEww -o pid= -o state= -o ppid= -o pgid= -o command=
    fi | awk -v token="$TOKEN" -v runs="$1" -v groups="$2" '
        function note(pid, state, up, leader) {
            if (pid > 1 && state !~ /^Z/) { pids[++count] = pid; parent[pid] = up; group[pid] = leader }
        }
        BEGIN { split(runs, run); split(groups, given); for (i in given) found[given[i]] = 1 }
        /^\/proc\/[0-9]+\/environ$/ { split($0, path, "/"); found[path[3]] = 1; next }
        /^\/proc\// { split($0, path, "/"); if (sub(/^.*\) /, "")) note(path[3], $1, $2, $3); next }
        {
            note($1, $2, $3, $4)
            for (i in run) if (index($0, "XMLPUMP_RUN=" token "." run[i] ".")) found[$1] = 1
        }
        END {
            do {
                more = 0
                for (i = 1; i <= count; i++) {
                    pid = pids[i]
                    if (!(pid in found) && (parent[pid] in found || group[pid] in found)) more = found[pid] = 1
                }
            } while (more)
            for (i = 1; i <= count; i++) if (pids[i] in found) print pids[i]
        }'
}

# All are stopped before any is killed, so that none forks unseen or acts on the death of another.
sweep() {
    for group in $2; do kill -s STOP -- "-$group"; done
    stopped=
    for _ in 1 2 3 4 5 6 7 8; do
        found=$(members "$1" "$2")
        [ "$found" = "$stopped" ] && break
        stopped=$found
        kill -s STOP $stopped
    done
    kill -s KILL $stopped
    for group in $2; do kill -s KILL -- "-$group"; done
}

while read -r verb run pid; do
    case $verb in
    start) eval "run_$run=$pid" ;;
    end) unset "run_$run" ;;
    kill)
        unset "run_$run"
        ({ sweep "$run" ''; kill -s KILL $pid; } &)
        ;;
    esac
done

runs= groups=
for run in $(set | while IFS='=' read -r name _; do case $name in (run_[0-9]*) echo "${name#run_}" ;; esac; done); do
    runs="$runs $run"
    eval "groups=\"\$groups \$run_$run\""
done
[ -z "$runs" ] || sweep "$runs" "$groups"
[ -z "$LOCKS" ] || rm -f "$LOCKS.watchdog" "$LOCKS.parent"
