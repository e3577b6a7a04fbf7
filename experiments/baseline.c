/* The benchmark's workloads as one would write them by hand in C: one path at a time, with the plain
 * likelihood-ratio estimator and scores derived on paper.
 * Prints a line per workload: its name, nanoseconds per event, and two numbers that keep the work alive. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <time.h>

#define STAGES 5
#define END 100.0

typedef struct {
    long events;
    double gradient[2 * STAGES + 1];
} Totals;

static uint64_t s0 = 0x853c49e6748fea9bULL, s1 = 0xda3e39cb94b95bdbULL;

/* xoroshiro128+ (Blackman and Vigna 2021), mapped into (0, 1]. */
static inline double draw(void) {
    uint64_t sum = s0 + s1, mixed = s0 ^ s1;
    s0 = ((s0 << 24) | (s0 >> 40)) ^ mixed ^ (mixed << 16);
    s1 = (mixed << 37) | (mixed >> 27);
    return (double)(int64_t)((sum >> 11) + 1) / 9007199254740992.0;
}

static void lindley(Totals *totals) {
    const double service = 0.8;
    double delay = 0, sojourns = 0, work = 0;
    for (int customer = 0; customer < 100; customer++) {
        double own = -service * log(draw());
        work += own;
        delay += own;
        sojourns += delay;
        delay += log(draw());
        if (delay < 0) delay = 0;
    }
    totals->events += 100;
    totals->gradient[0] += sojourns / 100 * (work - 100 * service) / (service * service);
}

/* A rate's score is its number of firings over the rate, less the time for which it was enabled. */
static void tandem_ctmc(Totals *totals) {
    const double arrival = 1, mu[STAGES] = {1.25, 1.25, 1.25, 1.25, 1.25};
    int waiting[STAGES + 1] = {0}, served[STAGES] = {0}, arrived = 0;
    double t = 0, integral = 0, busy[STAGES] = {0};
    while (1) {
        double below[STAGES], rate = arrival;
        for (int k = 0; k < STAGES; k++) {
            below[k] = rate;
            rate += mu[k] * (waiting[k] > 0);
        }
        double next = t - log(draw()) / rate, span = fmin(next, END) - t;
        integral += span * (arrived - waiting[STAGES]);
        for (int k = 0; k < STAGES; k++) busy[k] += span * (waiting[k] > 0);
        if (next >= END) break;
        t = next;
        double point = rate * draw();
        int stage = -1;
        for (int k = 0; k < STAGES; k++) stage += point > below[k];
        if (stage < 0) arrived++;
        else served[stage]++, waiting[stage]--;
        waiting[stage + 1]++;
        totals->events++;
    }
    totals->gradient[STAGES] += integral / END * (arrived / arrival - END);
    for (int k = 0; k < STAGES; k++) totals->gradient[k] += integral / END * (served[k] / mu[k] - busy[k]);
}

/* A Weibull service time of shape 1.5 and scale 0.9; its score goes to slope[0] and slope[1]. */
static inline double service_time(double *slope) {
    double hazard = -log(draw()), log_hazard = log(hazard);
    slope[0] += (hazard - 1) * 1.5 / 0.9;
    slope[1] += (1 + (1 - hazard) * log_hazard) / 1.5;
    return 0.9 * exp(log_hazard / 1.5);
}

static void tandem_gsmp(Totals *totals) {
    int waiting[STAGES + 1] = {0}, arrived = 0;
    double t = 0, integral = 0, score[2 * STAGES + 1] = {0}, ends[STAGES], arrives = -log(draw());
    for (int k = 0; k < STAGES; k++) ends[k] = INFINITY;
    while (1) {
        int stage = -1;
        double next = arrives;
        for (int k = 0; k < STAGES; k++)
            if (ends[k] < next) next = ends[k], stage = k;
        integral += (fmin(next, END) - t) * (arrived - waiting[STAGES]);
        if (next >= END) break;
        t = next;
        if (stage < 0) arrived++, arrives = t - log(draw());
        else ends[stage] = --waiting[stage] ? t + service_time(score + 2 * stage) : INFINITY;
        stage++;
        if (waiting[stage]++ == 0 && stage < STAGES) ends[stage] = t + service_time(score + 2 * stage);
        totals->events++;
    }
    score[2 * STAGES] = arrived + 1 - arrives;
    for (int j = 0; j <= 2 * STAGES; j++) totals->gradient[j] += integral / END * score[j];
}

static void report(const char *name, void (*one_path)(Totals *), int paths) {
    Totals totals = {0};
    clock_t before = clock();
    for (int path = 0; path < paths; path++) one_path(&totals);
    double nanoseconds = 1e9 * (double)(clock() - before) / CLOCKS_PER_SEC, sum = 0;
    for (int j = 0; j <= 2 * STAGES; j++) sum += totals.gradient[j];
    printf("%s %.2f %.3f %.3f\n", name, nanoseconds / totals.events, totals.gradient[0] / paths, sum / paths);
}

int main(void) {
    report("lindley", lindley, 400000);
    report("tandem-ctmc", tandem_ctmc, 40000);
    report("tandem-gsmp", tandem_gsmp, 20000);
    return 0;
}
